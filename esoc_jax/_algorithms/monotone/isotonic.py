"""Nonincreasing isotonic regression by merging halves, in O(log² n) parallel steps.

When two fitted halves are joined, the entries near the seam form one pool, at the level
where Σ_left (level - fit)⁺ = Σ_right (fit - level)⁺. The other entries keep their fits.
"""

import jax.numpy as jnp
from jax import Array, lax

from ..._base.numerics import row_sum
from ..._base.shapes import Bool, Float, Int

Halves = Float[Array, "*batch pairs 2 half"]
Reach = tuple[Array, Array]  # how far the pool extends from the seam, on each side


def _pool_at_seam(fit: Halves) -> Bool[Array, "*batch pairs 2 half"]:
    """Bisects each half for the entry farthest from the seam that joins the pool."""
    left, right = jnp.unstack(fit, axis=-2)
    half = fit.shape[-1]

    def imbalance(level: Float[Array, "*batch pairs 1"]) -> Array:
        return row_sum(jnp.maximum(level - left, 0)) - row_sum(
            jnp.maximum(right - level, 0)
        )

    def entries(reach: Reach) -> tuple[Array, Array]:
        return (
            jnp.take_along_axis(left, half - 1 - reach[0], axis=-1, mode="clip"),
            jnp.take_along_axis(right, reach[1], axis=-1, mode="clip"),
        )

    def extend(reach: Reach, stride: Int[Array, ""]) -> tuple[Reach, None]:
        farther = reach[0] + stride, reach[1] + stride
        low, high = entries(farther)
        return (
            jnp.where(imbalance(low) < 0, farther[0], reach[0]),
            jnp.where(imbalance(high) > 0, farther[1], reach[1]),
        ), None

    low, high = left[..., -1:], right[..., :1]
    violated = low < high
    if half > 1:
        zero, steps = jnp.zeros_like(low, jnp.int32), half.bit_length() - 1
        strides = half >> jnp.arange(1, steps + 1, dtype=jnp.int32)
        low, high = entries(lax.scan(extend, (zero, zero), strides)[0])
    return jnp.stack([violated & (left <= low), violated & (right >= high)], axis=-2)


def _merge(
    values: Halves, fit: Halves
) -> tuple[Halves, Bool[Array, "*batch pairs 2 half"]]:
    pool = _pool_at_seam(fit)

    def over_pool(a: Halves) -> Float[Array, "*batch pairs 1 1"]:
        return row_sum(jnp.where(pool, a, 0)).sum(axis=-2, keepdims=True)

    # The mean is of the values, not the fits, so that rounding errors do not pile up.
    count = jnp.maximum(over_pool(jnp.ones_like(values)), 1)
    mean = over_pool(values) / count
    mean += over_pool(values - mean) / count
    # Rounding must not break the order, on which the next bisection relies.
    ceiling = jnp.where(pool, jnp.inf, fit)[..., :1, :].min(axis=-1, keepdims=True)
    floor = jnp.where(pool, -jnp.inf, fit)[..., 1:, :].max(axis=-1, keepdims=True)
    return jnp.where(pool, jnp.clip(mean, floor, ceiling), fit), pool


def isotonic(
    values: Float[Array, "*batch n"],
) -> tuple[Float[Array, "*batch n"], Bool[Array, "*batch n"]]:
    """The fit, and which entries were pooled. n is a power of two."""
    *batch, n = values.shape
    fit, pooled = values, jnp.zeros_like(values, bool)
    for level in range(n.bit_length() - 1):
        shape = (*batch, n >> (level + 1), 2, 1 << level)
        fit, pool = _merge(values.reshape(shape), fit.reshape(shape))
        pooled |= pool.reshape(values.shape)
    return fit.reshape(values.shape), pooled
