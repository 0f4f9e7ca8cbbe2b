"""From the user's ρ to limits on rows, or to variables e with b - Ax + e in the cone."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ...._arguments.arrays import as_real_array, host_values, is_traced
from ...._base.numerics import nan_unless
from ...._base.shapes import Scalar
from ....cones import Cone, Nonnegative, Product, Zero
from ..matrices import Vector
from ..problem import Iterate, Problem
from ..relaxation import Relaxation
from ..row_map import RowMap
from .enlarged import Columns, Enlarged, units_of_variables, with_columns
from .plain_cones import layout_of


class Penalty(NamedTuple):
    values: Scalar | Vector
    may_be_soft: bytes  # a bool for each row, in a form that jit takes as static

    @property
    def rows(self) -> np.ndarray:
        return np.frombuffer(self.may_be_soft, bool)


def as_penalty(penalty: ArrayLike | Penalty, m: int, dtype: np.dtype) -> Penalty:
    if isinstance(penalty, Penalty):
        return penalty
    with np.errstate(over="ignore"):
        rho = as_real_array(penalty, "penalty").astype(dtype)
    if rho.shape not in ((), (1,), (m,)):
        raise ValueError(
            f"penalty has shape {rho.shape}, but b has {m} entries. Pass one number, or "
            "one for each."
        )
    values = np.ones(1) if is_traced(penalty) else host_values(penalty)
    info = np.finfo(dtype)
    if (bad := values[~(values >= float(info.tiny))]).size:
        raise ValueError(
            f"penalty holds {bad[0]:g}, but it must be positive in {dtype}. To keep a row "
            "hard, give it inf. To drop an inequality, set its b to +inf."
        )
    return Penalty(rho, np.broadcast_to(values <= float(info.max), m).tobytes())


def soft_rows(problem: Problem, penalty: Penalty | None) -> np.ndarray:
    """With a single ρ, the tail of a plain second order cone can stay hard.

    No multiplier there exceeds its head's, so none would reach its limit.
    """
    if penalty is None:
        return np.zeros(problem.m, bool)
    layout = layout_of(problem.cone)
    if layout is None or penalty.values.size > 1:
        return penalty.rows
    is_plain = problem.cone._slope_ranks()[layout.block] < 0
    return penalty.rows & ~(layout.is_u & (layout.p == 1) & is_plain)


def with_limits(problem: Problem, rho: Scalar | Vector, soft: np.ndarray) -> Problem:
    """A traced ρ that is bad becomes a NaN in c, which spoils no gradient."""
    is_positive = rho >= float(jnp.finfo(rho.dtype).tiny)
    limits = jnp.where(soft & is_positive & (rho < jnp.inf) & ~problem.masked, rho, 0)
    c = problem.c + nan_unless(is_positive.all(), rho.dtype)
    return replace(problem, c=c, relaxation=Relaxation(limits=limits))


def with_violations_in_slacks(problem: Problem) -> Enlarged:
    """The last step, as methods keep a soft row's violation in its slack."""

    def lower(point: Iterate, objective: Scalar) -> tuple[Iterate, Scalar]:
        s = problem.relaxation.into_cone(problem.cone, point.s)
        return point._replace(s=s), objective

    def lift(point: Iterate) -> Iterate:
        point = point._replace(s=problem.relaxation.into_cone(problem.cone, point.s))
        return point._replace(s=point.s - problem.violations(point))

    return Enlarged(problem, lift, lower)


def with_soft_equations(problem: Problem, rows: np.ndarray) -> Enlarged:
    """These rows become hard. Their limits go to the soft equations e = 0."""
    limits = problem.relaxation.limits
    assert limits is not None
    ones = jnp.ones(len(rows), limits.dtype)
    others = jnp.where(np.isin(np.arange(problem.m), rows), 0, limits)
    relaxation = Relaxation(limits=jnp.append(others, limits[rows]))
    return _with_variables(problem, rows, ones, 0 * ones, Zero(len(rows)), relaxation)


def with_priced_variables(problem: Problem, rows: np.ndarray) -> Enlarged:
    """For a method that knows no soft rows: e is a difference of nonnegative variables."""
    limits, layout = problem.relaxation.limits, problem.cone._rows()
    assert limits is not None
    is_inequality = layout.entrywise & (layout.rigidity == 0)
    both = np.append(rows, rows[~is_inequality[rows]])
    signs = np.where(np.arange(len(both)) < len(rows), 1, -1).astype(limits.dtype)
    # A row that turns out to be hard gets a variable that only costs.
    factors, costs = jnp.where(limits[both] > 0, signs, 0), limits[both]
    costs = jnp.where(costs > 0, costs, 1)
    return _with_variables(
        problem, both, factors, costs, Nonnegative(len(both)), Relaxation()
    )


def _with_variables(
    problem: Problem,
    rows: np.ndarray,
    factors: Vector,
    costs: Vector,
    cone: Cone,
    relaxation: Relaxation,
) -> Enlarged:
    """Each new variable, times its factor, is added to its row. They lie in `cone`."""
    n, m, count = problem.n, problem.m, len(rows)
    own, sizes = np.arange(count), units_of_variables(problem)[rows]
    values = -jnp.append(factors * sizes, sizes)
    columns = Columns(values, np.append(rows, m + own), np.tile(own, 2), count)
    P, A = with_columns(problem, [RowMap(np.arange(m), m + count)], columns)
    enlarged = replace(
        problem,
        P=P,
        c=jnp.append(problem.c, costs * sizes),
        A=A,
        b=jnp.pad(problem.b, (0, count)),
        cone=Product(problem.cone, cone),
        masked=jnp.pad(problem.masked, (0, count)),
        relaxation=relaxation,
        added=count,
    )

    def lift(point: Iterate) -> Iterate:
        e = factors * problem.violations(point)[rows]
        e = e if isinstance(cone, Zero) else jnp.maximum(e, 0)
        return Iterate(
            *map(jnp.append, point, (e / sizes, costs - factors * point.y[rows], e))
        )

    def lower(point: Iterate, objective: Scalar) -> tuple[Iterate, Scalar]:
        return Iterate(point.x[:n], point.y[:m], point.s[:m]), objective

    return Enlarged(enlarged, lift, lower)
