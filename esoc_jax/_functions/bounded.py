"""The projection onto the cone with limits, as users call it."""

from functools import partial

import jax
from jax import Array
from jax.typing import ArrayLike

from .._algorithms import Operation
from .._algorithms.operations import Bounds
from .._arguments.axes import from_last
from .._arguments.bounds import as_bounds, attach_bounds, check_bounds
from .._arguments.checks import as_axis, as_pair, floating_dtype, normalize
from .._base.shapes import Pair
from .._dispatch import check_implementation, resolve
from .derivative import run_differentiably
from .projection import project


@partial(jax.jit, static_argnums=(0, 1))
def _compiled(
    implementation: str | None,
    axis: int,
    arrays: tuple[Array, Array, Array | None],
    bounds: Bounds,
) -> Pair:
    operands = attach_bounds(*normalize(*arrays, axis=axis), bounds, axis)
    p, name = operands.point[0].shape[-1], resolve(implementation)
    operation = Operation("bounded", "primal", p, name, inner_axes=-1 - axis)
    return from_last(run_differentiably(operation, operands).primal, axis)


def project_bounded(
    z: ArrayLike,
    w: ArrayLike,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    max_norm: ArrayLike | None = None,
    slopes: ArrayLike | None = None,
    axis: int = -1,
    implementation: str | None = None,
) -> Pair:
    r"""Projects onto the part of the cone that lies within bounds.

    $$\min_{x, u} \|x - z\|^2 + \|u - w\|^2 \quad \text{subject to} \quad
    x_i \ge a_i \|u\|, \quad \text{lower} \le x \le \text{upper}, \quad
    \|u\| \le \text{max\_norm}.$$

    `None` and infinities mean no bound. Bounds take the dtype of `z` and `w`, and are
    differentiable. If they leave no point, concrete ones raise an error and traced ones
    give a row of NaNs.

    Args:
        z: As in `project`. An entry of `+inf` masks its constraint and its bounds.
        w: As in `project`.
        lower: A scalar, or an array that broadcasts against `z`.
        upper: The same. It must be at least 0, and at least `lower`.
        max_norm: A scalar, or an array with the batch shape. It must be at least 0.
        slopes: As in `project`.
        axis: As in `project`. A vector of bounds on x lies along it.
        implementation: As in `project`.

    Returns:
        The nearest point `(x, u)` of the set.

    Examples:
        >>> z, w = jnp.array([0.0, 7.0]), jnp.array([3.0, 4.0])
        >>> x, u = esoc.project_bounded(z, w, lower=[3.75, 0.0], upper=[9.0, 6.0])
        >>> print(x, u)
        [3.75 6.  ] [2.25 3.  ]
    """
    if lower is None and upper is None and max_norm is None:
        return project(z, w, slopes=slopes, axis=axis, implementation=implementation)
    check_implementation(implementation)
    z, w, a = checked = as_pair(z, w, slopes)
    bounds = as_bounds(lower, upper, max_norm)
    per_entry = {"slopes": a, "lower": bounds.lower, "upper": bounds.upper}
    axis = as_axis(axis, z, w, per_entry=per_entry, per_row={"max_norm": bounds.max_norm})
    given = Bounds(lower, upper, max_norm)  # type: ignore[arg-type]
    check_bounds(given, z, floating_dtype(z, w), axis)
    return _compiled(implementation, axis, checked, bounds)
