"""Calls Clarabel on a lifted problem.

It is given no callback, as it would swallow a KeyboardInterrupt that is raised in one.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...._common import RUNNING
from ...._solution import Status
from ..lifting import Numbers
from .lifted import Lifted

_CLAIMS = {
    "Solved": Status.SOLVED,
    "AlmostSolved": Status.SOLVED,
    "PrimalInfeasible": Status.INFEASIBLE,
    "AlmostPrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
    "AlmostDualInfeasible": Status.UNBOUNDED,
}
_MAX_STEPS = 200  # of one call
_LOOSE = 1e3  # a bound beyond this many units has its row scaled down to match
_NO_BOUND = 1e19
_SINGLE_ROUNDING = 1e-6
_NEAR = 1e-9  # an error


class _Effort(NamedTuple):
    gap: float
    residuals: float
    certificate: float
    regularization: float


# Our rule holds each row to its own terms, which takes more digits than Clarabel's norms
# show. They cost few steps. The later efforts run until rounding stops them.
_EFFORTS = (  # CLARABEL_EFFORTS of them
    _Effort(1e-12, 1e-11, 1e-10, 1e-8),
    _Effort(1e-22, 1e-22, 1e-16, 1e-8),
    _Effort(1e-22, 1e-22, 1e-22, 1e-11),
)


def _settings(effort: _Effort, max_steps: int) -> Any:
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_iter = min(max_steps, _MAX_STEPS)
    settings.tol_gap_abs = settings.tol_gap_rel = effort.gap
    settings.tol_feas, settings.tol_infeas_rel = effort.residuals, effort.certificate
    settings.static_regularization_constant = effort.regularization
    return settings


def _posed(lifted: Lifted, margin: float) -> tuple[sp.csr_array, Numbers, list[object]]:
    """The combinations of lifted rows that Clarabel gets, their constants, and their cones.

    A margin widens the feasible set, and makes two inequalities of each equation.
    """
    import clarabel

    h, linear, heads, sizes = lifted.h, lifted.linear, lifted.heads, lifted.cone_sizes
    # A row is as loose as its bound, and a cone as its head's.
    bounds = np.concatenate(
        [
            0 * h[: lifted.equations],
            h[lifted.equations : linear],
            np.repeat(h[heads], sizes),
        ]
    )
    rows = np.flatnonzero(bounds < _NO_BOUND)
    factors = 1 / np.maximum(bounds[rows] / _LOOSE, 1)
    edges = np.searchsorted(rows, [0, lifted.equations, linear])
    equations, inequalities = np.diff(edges).tolist()
    if margin:
        rows = np.append(rows[:equations], rows)
        factors = np.append(-factors[:equations], factors)
        equations, inequalities = 0, inequalities + 2 * equations
    constants = factors * h[rows]
    if margin:
        constants += (
            margin * (abs(constants) + 1) * ((rows < linear) | np.isin(rows, heads))
        )
    cones = [
        clarabel.ZeroConeT(equations),
        clarabel.NonnegativeConeT(inequalities),
        *map(clarabel.SecondOrderConeT, sizes[h[heads] < _NO_BOUND].tolist()),
    ]
    combinations = sp.csr_array(
        (factors, rows, np.arange(len(rows) + 1)), (len(rows), len(h))
    )
    return combinations, constants, cones


def solve(
    lifted: Lifted, effort: int, max_steps: int, dtype: np.dtype
) -> tuple[tuple[Numbers, ...], int, int]:
    """x and y, the status that Clarabel claims, and its steps. `dtype` is the data's."""
    import clarabel  # the other methods must run on a host that lacks it

    P = sp.triu(lifted.P, format="csc")
    # Rounding leaves a singular P indefinite, and may empty a set that has no interior.
    if dtype == np.float32:
        P += sp.diags_array(_SINGLE_ROUNDING * P.diagonal())
    combinations, constants, cones = _posed(
        lifted, _SINGLE_ROUNDING if dtype == np.float32 and effort else 0
    )
    G = (combinations @ lifted.G).tocsc()
    settings = _settings(_EFFORTS[effort], int(max_steps))
    if effort == 0 and len(lifted.h) == lifted.equations:  # no active set is to be found
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _NEAR
    solver = clarabel.DefaultSolver(P, lifted.c, G, constants, cones, settings)
    solution = solver.solve()
    x, y = np.array(solution.x), np.array(solution.z) @ combinations
    point = x[: lifted.n], y @ lifted.map
    return point, _CLAIMS.get(str(solution.status), RUNNING), solution.iterations
