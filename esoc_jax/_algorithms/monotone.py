"""The projection onto x_1 >= ... >= x_p >= ‖u‖: an isotonic regression of (z, ‖w‖)."""

import jax.numpy as jnp
from jax import Array, lax

from .._base.numerics import row_max, scaled_norm
from .._base.shapes import PerW, PerZ
from .isotonic import isotonic
from .operations import Operation, Results


def _running_max(a: Array, reverse: bool = False) -> Array:
    """`lax.cummax` takes quadratic work on some platforms."""
    return lax.associative_scan(jnp.maximum, a, reverse, axis=a.ndim - 1)


def project_monotone(operation: Operation, z: PerZ, w: PerW) -> Results:
    p = operation.p
    z = -z if operation.negate else z
    r, scale, unscale = scaled_norm(w)
    padded = 1 << p.bit_length()
    index = lax.broadcasted_iota(jnp.int32, (*[1] * (z.ndim - 1), padded), z.ndim - 1)

    def first(holds: Array, otherwise: int) -> Array:
        return jnp.where(holds, index[..., :p], otherwise).min(axis=-1, keepdims=True)

    # Leading +inf are masks, and a -inf pulls all that follows it to zero.
    masked, sunk = index < first(z != jnp.inf, p), index >= first(z == -jnp.inf, p + 1)
    valid = jnp.all((z < jnp.inf) | masked[..., :p], axis=-1, keepdims=True) & (r < jnp.inf)

    # Rows near either end of the range are scaled, so that sums fit.
    finite = jnp.where(jnp.isfinite(z), z, 0)
    largest = jnp.maximum(row_max(jnp.abs(finite)), r * unscale)
    bound = 2.0 ** (jnp.finfo(z.dtype).maxexp // 2)
    factor = jnp.ones_like(r) * jnp.where(largest < 1 / bound, bound, 1)
    factor = jnp.where(largest > bound, 1 / bound, factor)
    values = jnp.concatenate([finite * factor, r * (unscale * factor)], axis=-1)
    values = jnp.pad(values, [(0, 0)] * (z.ndim - 1) + [(0, padded - p - 1)])
    beyond = 2 * row_max(jnp.abs(values))  # no entry pools with this or its negative
    means, pooled = isotonic(jnp.where(masked, beyond, jnp.where(sunk, -beyond, values)))

    if operation.negate:
        # The dual is x - z. Means are rounded up, or that difference of large numbers
        # could fall outside the cone by more than its own size allows.
        means *= 1 + 3 * float(jnp.finfo(z.dtype).eps)
    x = jnp.where(pooled[..., :p], means[..., :p] / factor, z)
    x = jnp.where((x > 0) & ~sunk[..., :p], x, 0)
    x = jnp.where(valid, _running_max(x, reverse=True), jnp.nan)  # in order, though rounded
    last = x[..., -1:] * scale
    ratio = jnp.where(last >= r, 1, last / r)
    if operation.negate:
        return Results(dual=(jnp.where(x == z, 0, x - z), w * (1 - ratio)))
    return Results(primal=(x, w * ratio))
