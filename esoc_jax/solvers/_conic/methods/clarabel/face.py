"""Solves the linearized conditions on the constraints that a point presses on.

This is `face.h` and `face_system.h` for sparse matrices, with QDLDL and SuperLU.
"""

from collections.abc import Callable

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ...._common import by_bits
from ...._constants import (
    MAX_REFINEMENTS,
    SETTLED,
    SLOWEST_RATE,
    SOLVE_ROUNDING,
    UNPIVOTED_SHIFT_BY_BITS,
)
from ...._linear import ladder_of_shifts
from ...factorization import Inversion
from .lifting import Lifted, Numbers

Inverse = Callable[[Numbers], Numbers]


def _face(lifted: Lifted, v: Numbers) -> tuple[sp.csr_array, Numbers, sp.csr_array]:
    """The face's rows as combinations of the lifted ones, their compliances, and `free`.

    A curved cone gives its normal, and its tail's rows. Those do not resist a move along
    the tail itself, which a column of `free` stands for.
    """
    sizes, linear, heads = lifted.cone_sizes, lifted.linear, lifted.heads
    cone_of = np.repeat(np.arange(len(sizes)), sizes)
    is_tail = np.arange(linear, len(v)) != heads[cone_of]
    head, tails = v[heads], v[linear:] * is_tail
    norms = np.sqrt(np.bincount(cone_of, tails**2, len(sizes)))
    is_curved = norms > abs(head)

    is_tied = (v == 0) & lifted.is_in_an_orthant()
    is_kept = (v > 0) | is_tied | (np.arange(len(v)) < lifted.equations)
    is_kept[linear:] = (norms > -head)[cone_of]
    is_kept &= np.isfinite(lifted.h)
    compliances = is_tied.astype(float)
    bent = np.flatnonzero(is_tail & is_curved[cone_of])
    compliances[linear + bent] = ((norms - head) / (norms + head))[cone_of[bent]]
    directions = tails[bent] / norms[cone_of[bent]]
    normals = sp.csr_array(
        (directions, (heads[cone_of[bent]], linear + bent)), (len(v),) * 2
    )
    free = sp.csr_array((directions, (linear + bent, cone_of[bent])), (len(v), len(sizes)))
    combinations = sp.eye_array(len(v), format="csr") + normals
    return combinations[is_kept], compliances[is_kept], free[is_kept][:, is_curved]


def _refined(
    matrix: sp.csc_array, inverse: Inverse, rhs: Numbers, eps: float
) -> tuple[Numbers, bool]:
    """The solution, and whether it is exact but for rounding."""
    x, last = np.zeros_like(rhs), np.inf
    for _ in range(MAX_REFINEMENTS):
        step = inverse(rhs - matrix @ x)
        x, before, last = x + step, last, float(abs(step).max())
        if not np.finfo(float).eps * abs(x).max() < last < SLOWEST_RATE * before:
            break
    sizes = abs(matrix) @ abs(x) + abs(rhs)
    sizes += max(last if last < SETTLED * abs(x).max() else 0, eps * sizes.max())
    return x, bool(np.all(abs(rhs - matrix @ x) <= SOLVE_ROUNDING * eps * sizes))


def _inverse(
    matrix: sp.csc_array, signs: Numbers, shift: float, *, pivots: bool
) -> Inverse:
    shifted = matrix + sp.diags_array(shift * signs)
    if not pivots:
        return qdldl.Solver(sp.triu(shifted, format="csc"), upper=True).solve
    # Pivots from P would form F P⁻¹ F', whose condition number is the square of F's.
    weights = np.where(signs > 0, shift**0.5, 1)
    factors = splu((sp.diags_array(weights) @ shifted).tocsc())
    return lambda rhs: factors.solve(weights * rhs)


def _solve_with_shifts(
    matrix: sp.csc_array, signs: Numbers, rhs: Numbers, how: Inversion
) -> Numbers:
    """As in `_linear.py`, after one try with no pivoting, which keeps factors sparse."""
    first, is_dual = None, signs > 0
    dtype, eps = how.data_dtype, float(np.finfo(how.data_dtype).eps)
    allowed = how.slack * np.where(
        is_dual, *(abs(rhs[a]).max(initial=0) for a in (is_dual, ~is_dual))
    )
    for rung, shift in enumerate(
        [by_bits(UNPIVOTED_SHIFT_BY_BITS, dtype), *ladder_of_shifts(dtype)]
    ):
        try:
            inverse = _inverse(matrix, signs, shift, pivots=rung > 0)
        except (RuntimeError, ValueError):  # rounding has swallowed the shift
            continue
        x, is_exact = _refined(matrix, inverse, rhs, eps)
        if is_exact or np.all(abs(rhs - matrix @ x) <= allowed):
            return x
        first = x if first is None else first
    return np.nan * rhs if first is None else first


def solve(
    lifted: Lifted,
    y: Numbers,
    s: Numbers,
    dual: Numbers,
    primal: Numbers,
    how: Inversion,
) -> tuple[Numbers, Numbers]:
    combinations, compliances, free = _face(lifted, lifted.lift(y, s))
    F = sp.hstack([combinations @ lifted.G, free], "csr")
    rows, columns = F.shape
    P = lifted.P.copy()
    P.resize(columns, columns)
    matrix = sp.block_array(
        [[P, F.T], [F, sp.diags_array(-compliances, shape=(rows, rows))]], format="csc"
    )
    restriction = combinations @ lifted.map
    rhs = np.concatenate([dual, np.zeros(columns - len(dual)), restriction @ primal])
    solution = _solve_with_shifts(matrix, np.repeat([1.0, -1.0], [columns, rows]), rhs, how)
    return solution[: len(dual)], solution[columns:] @ restriction
