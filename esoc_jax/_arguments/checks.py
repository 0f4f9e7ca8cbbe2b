"""Checks and normalizes what users pass in."""

import operator
from collections.abc import Mapping
from typing import Any, SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._base.numerics import max_slope, working_dtype
from .alignment import align, whole_rows
from .axes import from_the_end, parameter_to_last, shape_from_last, to_last


def is_traced(value: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def without_wrapping(value: Any) -> Any:
    """Makes floats of whole numbers that JAX's integers are too narrow for."""
    if isinstance(value, list | tuple) and is_traced(value):
        return jax.tree.map(without_wrapping, value)
    if not isinstance(value, np.ndarray | np.integer | int | list | tuple):
        return value
    array = np.asarray(value)
    if array.dtype.kind in "iu" and array.size:
        limits = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
        too_wide = not limits.min <= array.min() <= array.max() <= limits.max
    else:  # past 64 bits NumPy holds them as objects
        too_wide = array.dtype == object and all(
            isinstance(a, int | float) for a in array.flat
        )
    return array.astype(np.float64) if too_wide else value


def as_real_array(value: object, name: str) -> Array:
    try:
        array = value if isinstance(value, Array) else jnp.asarray(without_wrapping(value))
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


def as_count(value: SupportsIndex, name: str, least: int) -> int:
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


def host_values(value: object) -> np.ndarray:
    """The concrete numbers that this process holds."""
    if isinstance(value, Array) and not value.is_fully_addressable:
        value = np.concatenate([np.ravel(s.data) for s in value.addressable_shards])
    return np.asarray(value, np.float64)


def check_magnitudes(
    value: ArrayLike | None,
    name: str,
    limit: float,
    dtype: DTypeLike,
    remedy: str,
    each: str = "each",
) -> None:
    """Refuses concrete numbers that are not between `1 / limit` and `limit`."""
    if value is None or is_traced(value):
        return
    values = host_values(value)
    if (bad := values[~((values >= 1 / limit) & (values <= limit))]).size:
        raise ValueError(
            f"{name} holds {bad[0]:g}, but {each} must be positive and finite: from "
            f"{1 / limit:.2g} to {limit:.2g} in {working_dtype(dtype)}. {remedy}"
        )


def check_slopes(slopes: ArrayLike | None, dtype: DTypeLike) -> None:
    """Refuses concrete slopes that are out of range for points of this dtype."""
    if slopes is None or is_traced(slopes):
        return
    remedy = (
        "To drop a constraint, set its entry of z to +inf. To learn slopes, pass them "
        "through softplus or exp; to keep an optimizer off a cone's, use cone.frozen()."
    )
    check_magnitudes(slopes, "slopes", max_slope(dtype), dtype, remedy, "every slope")


def as_slopes(slopes: ArrayLike | None, dtype: DTypeLike) -> Array | None:
    if slopes is None:
        return None
    with np.errstate(over="ignore"):  # the check says more than NumPy's warning would
        array = as_real_array(slopes, "slopes")
    check_slopes(slopes, dtype)
    return array


def as_smoothing(smoothing: ArrayLike | None, dtype: DTypeLike) -> Array | None:
    if smoothing is None:
        return None
    with np.errstate(over="ignore"):
        array = as_real_array(smoothing, "smoothing")
    if not is_traced(smoothing):
        values, info = host_values(smoothing), np.finfo(working_dtype(dtype))
        if (
            bad := values[~((values >= float(info.tiny)) & (values <= float(info.max)))]
        ).size:
            raise ValueError(
                f"smoothing holds {bad[0]:g}, but it must be positive and finite in "
                f"{info.dtype}. For the exact projection, pass smoothing=None."
            )
    return array


def _holds_whole_numbers(value: object) -> bool:
    dtypes = (getattr(leaf, "dtype", type(leaf)) for leaf in jax.tree.leaves(value))
    return all(jnp.issubdtype(dtype, jnp.integer) for dtype in dtypes)


def as_pair(
    z: ArrayLike, w: ArrayLike, slopes: ArrayLike | None, names: str = "z w"
) -> tuple[Array, Array, Array | None]:
    """The checks that need concrete values, and so come before `jax.jit`."""
    pair = list(map(as_real_array, (z, w), names.split()))
    if pair[0].dtype != pair[1].dtype:
        for i, given in enumerate((z, w)):  # integers made floats still promote as integers
            if jnp.issubdtype(pair[i].dtype, jnp.floating) and _holds_whole_numbers(given):
                is_float = jnp.issubdtype(pair[1 - i].dtype, jnp.floating)
                dtype = pair[1 - i if is_float else i].dtype
                pair = [a.astype(dtype) for a in pair]
    return (
        pair[0],
        pair[1],
        None if slopes is None else as_slopes(slopes, floating_dtype(*pair)),
    )


def as_axis(
    axis: int,
    z: Array,
    w: Array,
    names: str = "z w",
    *,
    per_entry: Mapping[str, Array | None] | None = None,
    per_row: Mapping[str, Array | None] | None = None,
) -> int:
    """If z and w are vectors, the batch comes from the arrays that broadcast with them."""
    return from_the_end(
        axis,
        dict(zip(names.split(), (z.shape, w.shape), strict=True)),
        {name: a.shape for name, a in (per_entry or {}).items() if a is not None},
        {
            f"the result, given {name},": (*a.shape, *z.shape)
            for name, a in (per_row or {}).items()
            if a is not None and a.shape != (1,)
        },
    )


def check_shapes(z: Array, w: Array, names: str = "z w", axis: int = -1) -> None:
    """For arrays that were moved to the end from this axis."""
    z_name, w_name = names.split()
    layout = (
        f"The last axis, or `axis`, holds one point: {z_name} is (..., p) and {w_name} is "
        f"(..., q). For the second order cone, pass {z_name}[..., None]."
    )
    for name, array in ((z_name, z), (w_name, w)):
        if array.ndim == 0:
            raise ValueError(f"{name} is a scalar, and has no last axis. {layout}")
    if z.shape[-1] == 0:
        raise ValueError(
            f"{z_name} has shape {shape_from_last(z.shape, axis)}, so p = 0, but the cone "
            f"needs p >= 1. For no constraint, pass one entry of +inf. ({w_name} may be "
            "empty.)"
        )
    try:
        jnp.broadcast_shapes(z.shape[:-1], w.shape[:-1])
    except ValueError:
        raise ValueError(
            f"{z_name} has batch shape {z.shape[:-1]} and {w_name} has batch shape "
            f"{w.shape[:-1]}, which do not broadcast. {layout}"
        ) from None


def like_z(
    given: Array, name: str, z_shape: tuple[int, ...], axis: int = -1, names: str = "z p"
) -> Array:
    """An array with a number for each entry of z, as (p,) or as (..., p).

    z has been moved to the end from this axis, and the array follows it. `names` are those
    of z and p in a message.
    """
    z_name, p_name = names.split()
    a, p = parameter_to_last(given, axis, len(z_shape)), z_shape[-1]
    try:
        fits = jnp.broadcast_shapes(a.shape, z_shape)[-1] == p
    except ValueError:
        fits = False
    if not fits:
        by_row = f"{name}[..., None]" if axis == -1 else f"expand_dims({name}, {axis})"
        raise ValueError(
            f"{name} has shape {given.shape}, which does not broadcast to one number for "
            f"each entry of {z_name}, {shape_from_last(z_shape, axis)}. Pass a scalar, "
            f"{p_name} = {p} numbers, or {by_row} for one number a row."
        )
    return whole_rows(jnp.broadcast_to(a, (*a.shape[:-1], p)))


def like_rows(a: Array, name: str, batch: tuple[int, ...], axis: int) -> Array:
    """An array with a number for each row, as (..., 1)."""
    given = a.shape
    if -axis <= a.ndim == len(batch) + 1 and given[axis] == 1:  # as from keepdims=True
        a = jnp.squeeze(a, axis)
    try:
        jnp.broadcast_shapes(a.shape, batch)
    except ValueError:
        raise ValueError(
            f"{name} has shape {given}, which does not broadcast with the batch shape "
            f"{batch}. Pass a scalar, or one number for each point."
        ) from None
    return a[..., None]


def attach_slopes(
    point: tuple[Array, ...], slopes: Array | None, p: int, axis: int = -1
) -> tuple[tuple[Array, ...], Array | None]:
    """Aligns a point and its slopes, which come back as (p,) or as (..., p)."""
    point = align(point)
    if slopes is None:
        return point, None
    slopes = slopes.astype(working_dtype(point[0].dtype))
    slopes = like_z(slopes, "slopes", (*point[0].shape[:-1], p), axis)
    if slopes.ndim == 1:
        return align((point, slopes))[0], slopes
    return align((point, slopes))


def attach_smoothing(
    point: tuple[Array, ...], slopes: Array | None, smoothing: Array, axis: int
) -> tuple[tuple[Array, ...], Array | None, Array]:
    """Aligns the smoothing, which comes back as (..., 1), with an aligned point."""
    smoothing = smoothing.astype(working_dtype(point[0].dtype))
    per_row = like_rows(smoothing, "smoothing", point[0].shape[:-1], axis)
    if slopes is not None and slopes.ndim > 1:
        return align((point, slopes, per_row))
    point, per_row = align((point, per_row))
    return point, slopes, per_row


def normalize(
    z: Array, w: Array, slopes: Array | None, names: str = "z w", axis: int = -1
) -> tuple[tuple[Array, ...], Array | None]:
    """The point `(z, w)` with one floating dtype and one batch shape, and its slopes."""
    z, w = to_last(z, axis), to_last(w, axis)
    check_shapes(z, w, names, axis)
    dtype = floating_dtype(z, w)
    return attach_slopes((z.astype(dtype), w.astype(dtype)), slopes, z.shape[-1], axis)
