"""Sums and norms over the last axis that stay accurate at any length and scale."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

# XLA fuses arithmetic on this many columns better than it does a reduction.
UNROLLED_WIDTH = 8
_SUM_RADIX = 32

T = TypeVar("T")


def working_dtype(dtype: DTypeLike) -> np.dtype:
    """Half precision is computed in float32."""
    return np.dtype(np.float64 if np.dtype(dtype).itemsize == 8 else np.float32)


def widen(a: Array) -> Array:
    return a.astype(working_dtype(a.dtype))


def spread(a: Array, like: Array) -> Array:
    """Broadcasts to the shape of `like`, and under an explicit mesh to its sharding."""
    sharding = jax.typeof(like).sharding
    is_explicit = bool(sharding.mesh.explicit_axes)
    return jnp.broadcast_to(a, like.shape, out_sharding=sharding if is_explicit else None)


def max_slope(dtype: DTypeLike) -> float:
    """Past this, or below its reciprocal, sums of squared slopes leave the range."""
    return 2.0**300 if np.dtype(dtype).itemsize == 8 else 2.0**30


def max_scale(dtype: DTypeLike) -> float:
    """The same for scales, whose sums hold fourth powers."""
    return 2.0**200 if np.dtype(dtype).itemsize == 8 else 2.0**24


def scale_in_range(d: Array) -> Array:
    return (d >= 1 / max_scale(d.dtype)) & (d <= max_scale(d.dtype))


def slope_in_range(a: Array) -> Array:
    return (a >= 1 / max_slope(a.dtype)) & (a <= max_slope(a.dtype))


def nan_unless(condition: Array, dtype: DTypeLike) -> Array:
    """Zero or NaN, without the NaN constant that `jax_debug_nans` would report."""
    return jnp.sqrt(jnp.where(condition, 0, -1).astype(dtype))


def to_bits(a: Array) -> Array:
    return lax.bitcast_convert_type(a, np.dtype(f"int{8 * a.dtype.itemsize}"))


def power_of_two_scale(largest: Array) -> tuple[Array, Array]:
    """A power of two that brings `largest` near 1, and its reciprocal.

    Both are moderate, so that neither they nor derivatives through them are flushed.
    """
    info = jnp.finfo(largest.dtype)
    bias, limit = info.maxexp - 1, 900 if info.bits == 64 else 100
    one, reach = bias << info.nmant, limit << info.nmant  # as bit patterns
    power = to_bits(largest) & ((2 * bias + 1) << info.nmant)
    power = jnp.minimum(jnp.maximum(power, one - reach), one + reach)
    return (
        lax.bitcast_convert_type(2 * one - power, largest.dtype),
        lax.bitcast_convert_type(power, largest.dtype),
    )


def columns(a: Array) -> list[Array]:
    return [lax.slice_in_dim(a, i, i + 1, axis=-1) for i in range(a.shape[-1])]


def combine_pairwise(terms: Sequence[T], combine: Callable[[T, T], T]) -> T:
    while len(terms) > 1:
        terms = [*terms[2:], combine(terms[0], terms[1])]
    return terms[0]


def row_max(a: Array) -> Array:
    """The largest of nonnegative entries, keeping the axis."""
    if 0 < a.shape[-1] <= UNROLLED_WIDTH:
        return combine_pairwise(columns(a), jnp.maximum)
    return jnp.max(a, axis=-1, keepdims=True, initial=0)


def row_sum(a: Array) -> Array:
    """A sum, keeping the axis. It is a tree, as XLA may keep one running total."""
    width = a.shape[-1]
    if 0 < width <= UNROLLED_WIDTH:
        return combine_pairwise(columns(a), jnp.add)
    if width <= 2 * _SUM_RADIX:
        return jnp.sum(a, axis=-1, keepdims=True)
    groups = -(-width // _SUM_RADIX)
    a = jnp.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, groups * _SUM_RADIX - width)])
    partial_sums = jnp.sum(a.reshape(*a.shape[:-1], groups, _SUM_RADIX), axis=-1)
    # The barrier stops XLA from merging the levels back into one reduction.
    return row_sum(lax.optimization_barrier(partial_sums))


def scaled_norm(*parts: Array) -> tuple[Array, Array, Array]:
    """`(r, scale, unscale)`, where `r * unscale` is the norm of the parts together.

    The last axis is kept. Derivatives are finite: they are zero at zero.
    """
    largest = row_max(jnp.abs(lax.stop_gradient(parts[0])))
    for part in parts[1:]:
        largest = jnp.maximum(largest, row_max(jnp.abs(lax.stop_gradient(part))))
    scale, unscale = power_of_two_scale(largest)
    squares = sum(row_sum(jnp.square(part * scale)) for part in parts)
    is_zero = squares == 0
    r = jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, squares)))
    return r, scale, unscale


def norm(*parts: Array) -> Array:
    """The norm of the parts together, without the last axis."""
    infinite = [jnp.isinf(part) for part in parts]
    r, _, unscale = scaled_norm(
        *(jnp.where(mask, 0, part) for mask, part in zip(infinite, parts, strict=True))
    )
    overflow = jnp.any(jnp.stack([mask.any(axis=-1) for mask in infinite]), axis=0)
    return (r * unscale)[..., 0] + jnp.where(overflow, jnp.inf, 0).astype(r.dtype)
