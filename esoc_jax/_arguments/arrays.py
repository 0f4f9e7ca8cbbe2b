"""Makes arrays and counts of what users pass in."""

import operator
from typing import Any, SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._base.numerics import working_dtype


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


def _holds_whole_numbers(value: object) -> bool:
    dtypes = (getattr(leaf, "dtype", type(leaf)) for leaf in jax.tree.leaves(value))
    return all(jnp.issubdtype(dtype, jnp.integer) for dtype in dtypes)


def as_pair(z: ArrayLike, w: ArrayLike, names: str) -> tuple[Array, Array]:
    pair = list(map(as_real_array, (z, w), names.split()))
    if pair[0].dtype != pair[1].dtype:
        for i, given in enumerate((z, w)):  # integers made floats still promote as integers
            if jnp.issubdtype(pair[i].dtype, jnp.floating) and _holds_whole_numbers(given):
                is_float = jnp.issubdtype(pair[1 - i].dtype, jnp.floating)
                dtype = pair[1 - i if is_float else i].dtype
                pair = [a.astype(dtype) for a in pair]
    return pair[0], pair[1]
