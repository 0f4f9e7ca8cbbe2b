"""Projects a batch: onto the equations, then by the iteration, and then it checks."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.shapes import Scalar
from ...cones import Cone
from .._common import by_bits, stop_gradient
from .._constants import FLOOR_BY_BITS
from .._entry import entry_point
from .._solution import FeasiblePoint
from .columns import Columns, PerMember, dots, largest, lengths, throughout, violations
from .derivative import with_derivative
from .factors import Factors
from .iteration import Reduced, first_rho, search
from .rounds import Budget

_SLACK = 2  # of the last check, beside the iteration's, as it rounds in another way


def _rows_of(matrix: Array, where: np.ndarray) -> Array:
    """A slice if they lie together, as a gather's derivative is slow."""
    (places,) = np.nonzero(where)
    first = places.min(initial=len(where))
    if (places == first + np.arange(len(places))).all():
        return matrix[first : first + len(places)]
    return matrix[places]


def _start(
    factors: Factors, state: Columns | None, unit: PerMember
) -> tuple[Columns, PerMember]:
    t = jnp.zeros((len(factors.rows), unit.shape[1]), unit.dtype)
    rho = jnp.full_like(unit, first_rho(factors))
    if state is None:
        return t, rho
    warm_t, warm_rho = state[:-1] / unit, state[-1:]
    is_warm = jnp.isfinite(lengths(warm_t) + warm_rho) & (warm_rho > 0)
    return jnp.where(is_warm, warm_t, t), jnp.where(is_warm, warm_rho, rho)


@entry_point
def project_columns(
    factors: Factors,
    cone: Cone,
    y: Columns,
    b: Columns,
    state: Columns | None,
    tolerance: Scalar,
    budget: Budget,
) -> FeasiblePoint:
    """All the results are columns too."""
    is_equation, rows = cone._rows().rigidity == 1, factors.rows
    # A bad member becomes a harmless one.
    has_bounds = throughout(jnp.isfinite(violations(cone, stop_gradient(b))) & (b == b))
    is_valid = has_bounds & throughout(jnp.isfinite(y))
    y, b = (jnp.where(is_valid, a, 0) for a in (y, b))
    lack = factors.to_normals @ _rows_of(b, is_equation) - factors.normals @ y
    nearest = y + factors.normals.T @ lack
    h = _rows_of(b, ~is_equation) - _rows_of(factors.A, ~is_equation) @ nearest
    h, others = rows[:, None] * h, cone._without_equations()._rescaled(rows)

    # The problem is homogeneous, so any scale can be brought near 1.
    fixed_y, fixed_x, fixed_h = stop_gradient((y, nearest, h))
    unit = largest(fixed_y) + largest(fixed_x) + largest(violations(others, fixed_h))
    unit = jnp.where(unit > 0, unit, 1)
    fixed_y, fixed_x, fixed_h = (a / unit for a in (fixed_y, fixed_x, fixed_h))
    floor = by_bits(FLOOR_BY_BITS, y.dtype) * lengths(fixed_y)
    squared, along = dots(fixed_x, fixed_x), factors.V @ fixed_x

    def size_of(xi: Columns) -> PerMember:
        """The length of x, or a share of y's if x vanishes."""
        return jnp.sqrt(jnp.maximum(squared + dots(2 * along + xi, xi), 0)) + floor

    start = _start(factors, state, unit)
    found = search(Reduced(factors, others, fixed_h), size_of, start, tolerance, budget)

    is_lost = found.is_hopeless | ~is_valid
    found = found._replace(
        t=jnp.where(is_lost, 0, found.t), rho=jnp.where(is_lost, 1, found.rho)
    )
    problem = Reduced(factors, others, jnp.where(is_lost, 0, h / unit))
    xi = problem.xi(with_derivative(problem, found, tolerance, budget), found.rho)
    x = nearest + factors.V.T @ (unit * jnp.where(is_lost, 0, xi))

    misses = jnp.abs(violations(cone, stop_gradient(b - factors.A @ x)))
    allowed = (
        _SLACK * tolerance * size_of(stop_gradient(xi)) * unit * factors.norms[:, None]
    )
    most, steps = float(jnp.finfo(x.dtype).max), found.rounds * budget.per_round
    return FeasiblePoint(
        jnp.where(throughout(jnp.isfinite(x)), x, 0),
        success=is_valid & found.passes & throughout(misses <= allowed),
        violation=jnp.where(is_valid, jnp.nan_to_num(largest(misses), nan=most), most),
        steps=jnp.full_like(steps, budget.steps) if budget.is_exact else steps,
        state=jnp.where(is_lost, 0, jnp.concatenate([unit * found.t, found.rho])),
    )
