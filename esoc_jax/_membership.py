"""Tests of membership that allow for rounding."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ._arguments import as_pair, as_real_array, normalize
from ._numerics import row_sum, scaled_norm, slope_in_range, widen, working_dtype

Tolerance = ArrayLike | None


def check_tolerances(rtol: Tolerance, atol: Tolerance) -> None:
    for name, value in (("rtol", rtol), ("atol", atol)):
        if value is None:
            continue
        is_scalar = as_real_array(value, name).ndim == 0
        is_traced = isinstance(value, jax.core.Tracer)
        if not is_scalar or not (is_traced or np.asarray(value) >= 0):
            raise ValueError(
                f"{name} is {value}, but a tolerance is one nonnegative number. Pass 0 "
                "for an exact test, or None for the default."
            )


def tolerances(dtype: Any, q: int, rtol: Tolerance, atol: Tolerance) -> tuple[Array, Array]:
    """By default, what rounding and underflow can do to an entry and a norm of q more."""
    stored, working = jnp.finfo(dtype), jnp.finfo(working_dtype(dtype))
    if rtol is None:
        rtol = 2 * float(stored.eps) + 14 * float(working.eps)
    if atol is None:
        atol = (1 + q**0.5) * max(float(stored.smallest_subnormal), float(working.tiny))
    return jnp.asarray(rtol, working.dtype), jnp.asarray(atol, working.dtype)


@partial(jax.jit, static_argnums=0)
def is_member(
    dual: bool, x: Array, u: Array, slopes: Array | None, rtol: Any, atol: Any
) -> Array:
    (x, u), slopes = normalize(x, u, slopes, "y v" if dual else "x u")
    rtol, atol = tolerances(x.dtype, u.shape[-1], rtol, atol)
    r, scale, _ = scaled_norm(widen(u))
    # Each of x and ‖u‖ may be off by atol.
    needed = r * (1 - rtol) - atol * scale
    room = widen(x) * scale + atol * scale
    holds = (widen(x) >= -atol) & (r < jnp.inf)
    if slopes is not None:
        slopes = jnp.expand_dims(slopes, range(x.ndim - slopes.ndim))
        room = room * slopes if dual else room / slopes
        holds &= slope_in_range(slopes)
    return jnp.all(holds & ((row_sum(room) if dual else room) >= needed), axis=-1)


def contains(
    x: ArrayLike,
    u: ArrayLike,
    *,
    slopes: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
) -> Array:
    r"""Whether $x_i \ge a_i \|u\|$ for every $i$. True of every projected point.

    Args:
        x: Shape `(..., p)`.
        u: Shape `(..., q)`.
        slopes: As in `project`.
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
    check_tolerances(rtol, atol)
    return is_member(False, *as_pair(x, u, slopes, "x u"), rtol, atol)


def contains_dual(
    y: ArrayLike,
    v: ArrayLike,
    *,
    slopes: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
) -> Array:
    r"""Whether $y \ge 0$ and $\sum_i a_i y_i \ge \|v\|$. True of every projected point.

    The arguments are those of `contains`.

    Examples:
        >>> print(esoc.contains_dual([[2.0, 3.0], [-1.0, 7.0]], [3.0, 4.0]))
        [ True False]
    """
    check_tolerances(rtol, atol)
    return is_member(True, *as_pair(y, v, slopes, "y v"), rtol, atol)
