"""Tests of membership that allow for rounding."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from .._algorithms import Operands, Operation, Part
from .._algorithms.exact import EXACT
from .._algorithms.exact.membership import contains_rows, default_tolerances
from .._algorithms.layout import Layout
from .._arguments import aligned, read
from .._arguments.arrays import as_real_array, is_traced, without_wrapping
from .._base.numerics import scale_in_range, spread, widen, working_dtype
from .._base.shapes import Bool, Scalar
from .._dispatch import resolve, run

Tolerance = ArrayLike | None


def as_tolerance(value: Tolerance, name: str) -> Tolerance:
    if value is None:
        return None
    if as_real_array(value, name).ndim or not (is_traced(value) or np.asarray(value) >= 0):
        raise ValueError(
            f"{name} is {value}, but a tolerance is one nonnegative number. Pass 0 for an "
            "exact test, or None for the default."
        )
    return without_wrapping(value)


def tolerances(
    dtype: DTypeLike, q: int, rtol: Tolerance, atol: Tolerance
) -> tuple[Scalar, Scalar]:
    """With the defaults filled in."""
    rtol, atol = (
        jnp.asarray(default if given is None else given, working_dtype(dtype))
        for given, default in zip((rtol, atol), default_tolerances(dtype, q), strict=True)
    )
    return rtol, atol


def is_member(
    dual: bool,
    p: int,
    at: Operands,
    rtol: Tolerance,
    atol: Tolerance,
    implementation: str | None = None,
    inner_axes: int = 0,
) -> Bool[Array, "*batch"]:
    """Tests an aligned point. The kernels know only default tolerances, and no scales."""
    part: Part = "dual" if dual else "primal"
    name = resolve(implementation)
    operation = Operation(EXACT, "contains", part, p, name, inner_axes=inner_axes)
    at = lax.stop_gradient(at)
    if rtol is None and atol is None and at.scales is None:
        return run(operation, at).value[..., 0]
    (x, u), layout = operation.split(at.point), Layout()
    rtol, atol = tolerances(x.dtype, u.shape[-1], rtol, atol)
    if at.scales is None:
        return contains_rows(layout, dual, x, u, at.slopes, rtol, atol)[..., 0]
    scales = spread(1 / at.scales if dual else at.scales, u)
    u = jnp.maximum(jnp.abs(widen(u)) - atol, 0) * scales
    holds = contains_rows(layout, dual, x, u, at.slopes, rtol, atol)[..., 0]
    return holds & scale_in_range(scales).all(axis=-1)


@partial(jax.jit, static_argnums=(0, 1))
def _compiled(
    dual: bool, axis: int, given: Operands, rtol: Tolerance, atol: Tolerance
) -> Bool[Array, "*batch"]:
    at = aligned(given, axis, "y v" if dual else "x u")
    return is_member(dual, at.point[0].shape[-1], at, rtol, atol, None, -1 - axis)


def _test(
    dual: bool, x: Any, u: Any, axis: int, rtol: Tolerance, atol: Tolerance, **options: Any
) -> Bool[Array, "*batch"]:
    given, axis = read(x, u, axis, "y v" if dual else "x u", **options)
    return _compiled(
        dual, axis, given, as_tolerance(rtol, "rtol"), as_tolerance(atol, "atol")
    )


def contains(
    x: ArrayLike,
    u: ArrayLike,
    *,
    slopes: ArrayLike | None = None,
    scales: ArrayLike | None = None,
    axis: int = -1,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
) -> Bool[Array, "*batch"]:
    r"""Whether $x_i \ge a_i \|u\|$ for every $i$. True of every projected point.

    Args:
        x: Shape `(..., p)`.
        u: Shape `(..., q)`.
        slopes: As in `project`.
        scales: As in `project`.
        axis: As in `project`.
        rtol: The fraction by which $\|u\|$ may be too large. The default is 16 eps, or
            2 eps in half precision.
        atol: The amount by which each entry of `x`, and $\|u\|$, may be off. The
            default allows for underflow alone.

    Returns:
        Booleans with the batch shape. A row with a NaN is not in the cone.

    Examples:
        >>> print(esoc.contains([[5.0, 7.0], [1.0, 7.0]], [3.0, 4.0]))
        [ True False]
    """
    return _test(False, x, u, axis, rtol, atol, slopes=slopes, scales=scales)


def contains_dual(
    y: ArrayLike,
    v: ArrayLike,
    *,
    slopes: ArrayLike | None = None,
    scales: ArrayLike | None = None,
    axis: int = -1,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
) -> Bool[Array, "*batch"]:
    r"""Whether $y \ge 0$ and $\sum_i a_i y_i \ge \|v\|$. True of every projected point.

    The arguments are those of `contains`.

    Examples:
        >>> print(esoc.contains_dual([[2.0, 3.0], [-1.0, 7.0]], [3.0, 4.0]))
        [ True False]
    """
    return _test(True, y, v, axis, rtol, atol, slopes=slopes, scales=scales)
