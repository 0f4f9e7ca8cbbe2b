"""Checks and normalizes what users pass in."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ._alignment import align, whole_rows
from ._numerics import max_slope, working_dtype


def as_real_array(value: Any, name: str) -> Array:
    try:
        array = value if isinstance(value, Array) else jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} is a {type(value).__name__} that JAX cannot read as an array. Pass "
            "a rectangular array of real numbers."
        ) from error
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(
            f"{name} has the complex dtype {array.dtype}, but the cones are real. "
            "Concatenate the real and imaginary parts along the last axis."
        )
    if jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize < 2:
        raise TypeError(
            f"{name} has dtype {array.dtype}, which is too narrow to hold a projection. "
            "Cast it to bfloat16 or a wider float."
        )
    return array


def as_count(value: Any, name: str, least: int) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(
            f"{name} is {value!r}, but it must be a whole number known before tracing. "
            "Pass a Python int."
        ) from None
    if not least <= count < 2**31:
        raise ValueError(f"{name} is {count}. Pass a number from {least} to 2^31 - 1.")
    return count


def floating_dtype(*arrays: Any) -> np.dtype:
    """The common dtype, with integers promoted as `jax.numpy.sqrt` promotes them."""
    dtype = jnp.result_type(*arrays)
    return dtype if jnp.issubdtype(dtype, jnp.floating) else working_dtype(dtype)


def as_slopes(slopes: ArrayLike | None, dtype: Any) -> Any:
    """Refuses concrete slopes that are out of range for points of this dtype."""
    if slopes is None:
        return None
    array = as_real_array(slopes, "slopes")
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(slopes)):
        return array
    if isinstance(slopes, Array) and not slopes.is_fully_addressable:
        slopes = np.concatenate([np.ravel(s.data) for s in slopes.addressable_shards])
    values = np.asarray(slopes, np.float64)
    limit = max_slope(dtype)
    if (bad := values[~((values >= 1 / limit) & (values <= limit))]).size:
        raise ValueError(
            f"slopes holds {bad[0]:g}, but every slope must be positive and finite: from "
            f"{1 / limit:.2g} to {limit:.2g} in {working_dtype(dtype)}. To drop a "
            "constraint, set its entry of z to +inf. To learn slopes, pass them through "
            "softplus or exp."
        )
    return array


def as_pair(
    z: ArrayLike, w: ArrayLike, slopes: ArrayLike | None, names: str = "z w"
) -> tuple[Array, Array, Array | None]:
    """The checks that need concrete values, and so come before `jax.jit`."""
    z_name, w_name = names.split()
    z, w = as_real_array(z, z_name), as_real_array(w, w_name)
    if slopes is None:
        return z, w, None
    return z, w, as_slopes(slopes, floating_dtype(z, w))


def check_shapes(z: Array, w: Array, names: str = "z w") -> None:
    z_name, w_name = names.split()
    layout = (
        f"The last axis holds one point: {z_name} is (..., p) and {w_name} is (..., q). "
        f"For the second order cone, pass {z_name}[..., None]."
    )
    for name, array in ((z_name, z), (w_name, w)):
        if array.ndim == 0:
            raise ValueError(f"{name} is a scalar, and has no last axis. {layout}")
    if z.shape[-1] == 0:
        raise ValueError(
            f"{z_name} has shape {z.shape}, so p = 0, but the cone needs p >= 1. For no "
            f"constraint, pass one entry of +inf. ({w_name} may be empty.)"
        )
    try:
        jnp.broadcast_shapes(z.shape[:-1], w.shape[:-1])
    except ValueError:
        raise ValueError(
            f"{z_name} has batch shape {z.shape[:-1]} and {w_name} has batch shape "
            f"{w.shape[:-1]}, which do not broadcast. {layout}"
        ) from None


def attach_slopes(
    point: tuple[Array, ...], slopes: Array | None, p: int
) -> tuple[tuple[Array, ...], Array | None]:
    """Aligns a point and its slopes, which come back as (p,) or as (..., p)."""
    point = align(point)
    if slopes is None:
        return point, None
    z_shape = (*point[0].shape[:-1], p)
    try:
        fits = jnp.broadcast_shapes(slopes.shape, z_shape)[-1] == p
    except ValueError:
        fits = False
    if not fits:
        raise ValueError(
            f"slopes has shape {slopes.shape}, which does not broadcast to one slope for "
            f"each entry of z, {z_shape}. Pass a scalar, p = {p} slopes, or "
            "slopes[..., None] for one slope a row."
        )
    slopes = slopes.astype(working_dtype(point[0].dtype))
    slopes = whole_rows(jnp.broadcast_to(slopes, (*slopes.shape[:-1], p)))
    if slopes.ndim == 1:
        return align((point, slopes))[0], slopes
    return align((point, slopes))


def normalize(
    z: Array, w: Array, slopes: Array | None, names: str = "z w"
) -> tuple[tuple[Array, ...], Array | None]:
    """The point `(z, w)` with one floating dtype and one batch shape, and its slopes."""
    check_shapes(z, w, names)
    dtype = floating_dtype(z, w)
    return attach_slopes((z.astype(dtype), w.astype(dtype)), slopes, z.shape[-1])
