"""The projection onto x_1 >= ... >= x_p >= ‖u‖: an isotonic regression of (z, ‖w‖)."""

from functools import reduce
from itertools import accumulate

import jax.numpy as jnp
from jax import Array, lax

from ..._base.numerics import columns, combine_pairwise, row_max, scaled_norm
from ..._base.shapes import PerRow, PerW, PerZ
from ..layout import Layout
from ..operation import Operands, Operation, Results
from .isotonic import isotonic


def _running_max(a: Array, reverse: bool = False) -> Array:
    """`lax.cummax` takes quadratic work on some platforms."""
    return lax.associative_scan(jnp.maximum, a, reverse, axis=a.ndim - 1)


def _into_range(largest: PerRow) -> PerRow:
    """A factor for rows near either end of the range, so that their sums fit."""
    bound = 2.0 ** (jnp.finfo(largest.dtype).maxexp // 2)
    factor = jnp.where(largest < 1 / bound, bound, jnp.ones_like(largest))
    return jnp.where(largest > bound, 1 / bound, factor)


def _lifted(operation: Operation, means: Array) -> Array:
    """The dual is x - z. Means are rounded up for it, or that difference of large numbers
    could fall outside the cone by more than its own size allows."""
    return (
        means * (1 + 3 * float(jnp.finfo(means.dtype).eps)) if operation.negate else means
    )


def _as_results(
    operation: Operation, z: PerZ, w: PerW, x: PerZ, r: PerRow, scale: PerRow
) -> Results:
    last = x[..., -1:] * scale
    ratio = jnp.where(last >= r, 1, last / r)
    if operation.negate:
        return Results(dual=(jnp.where(x == z, 0, x - z), w * (1 - ratio)))
    return Results(primal=(x, w * ratio))


def project(layout: Layout, operation: Operation, at: Operands) -> Results:
    (z, w), p = operation.split(at.point), operation.p
    z = -z if operation.negate else z
    r, scale, unscale = scaled_norm(w)
    padded = 1 << p.bit_length()
    index = lax.broadcasted_iota(jnp.int32, (*[1] * (z.ndim - 1), padded), z.ndim - 1)

    def first(holds: Array, otherwise: int) -> Array:
        return jnp.where(holds, index[..., :p], otherwise).min(axis=-1, keepdims=True)

    # Leading +inf are masks, and a -inf pulls all that follows it to zero.
    masked, sunk = index < first(z != jnp.inf, p), index >= first(z == -jnp.inf, p + 1)
    valid = jnp.all((z < jnp.inf) | masked[..., :p], axis=-1, keepdims=True) & (r < jnp.inf)

    finite = jnp.where(jnp.isfinite(z), z, 0)
    factor = _into_range(jnp.maximum(row_max(jnp.abs(finite)), r * unscale))
    values = jnp.concatenate([finite * factor, r * (unscale * factor)], axis=-1)
    values = jnp.pad(values, [(0, 0)] * (z.ndim - 1) + [(0, padded - p - 1)])
    beyond = 2 * row_max(jnp.abs(values))  # no entry pools with this or its negative
    means, pooled = isotonic(jnp.where(masked, beyond, jnp.where(sunk, -beyond, values)))

    x = jnp.where(pooled[..., :p], _lifted(operation, means[..., :p]) / factor, z)
    x = jnp.where((x > 0) & ~sunk[..., :p], x, 0)
    x = jnp.where(valid, _running_max(x, reverse=True), jnp.nan)  # in order, though rounded
    return _as_results(operation, z, w, x, r, scale)


def _min_max_of_means(operation: Operation, values: list[PerRow]) -> list[PerRow]:
    """Fit i is the least over j <= i of the greatest mean of a run that starts at j."""
    greatest = []
    for j, first in enumerate(values[:-1]):
        offsets = accumulate(value - first for value in values[j + 1 :])  # ties stay exact
        rise = reduce(lax.max, (total * (1 / k) for k, total in enumerate(offsets, 2)))
        greatest.append(lax.max(first, _lifted(operation, first + rise)))
    return list(accumulate(greatest, lax.min))


def project_by_columns(layout: Layout, operation: Operation, at: Operands) -> Results:
    """For a short z, with no loop and no gather, in O(p²) steps."""
    z, w = operation.split(at.point)
    z = -z if operation.negate else z
    r, scale, unscale = layout.scaled_norm([w])
    # Leading +inf are masks, and a -inf pulls all that follows it to zero.
    entries, valid = columns(z), (r < jnp.inf) & (z[..., :1] == z[..., :1])
    for i, entry in enumerate(entries[1:], 1):
        valid &= (entry < jnp.inf) | ((entry == jnp.inf) & (entries[i - 1] == jnp.inf))
        entries[i] = jnp.where(entries[i - 1] == -jnp.inf, -jnp.inf, entry)
    sunk = jnp.concatenate(entries, -1)

    sizes = jnp.where(jnp.abs(sunk) < jnp.inf, jnp.abs(sunk), 0)
    size = combine_pairwise(columns(sizes), jnp.maximum)
    factor = _into_range(jnp.maximum(size, r * unscale))
    norm = r * (unscale * factor)
    # No entry pools with this or its negative.
    beyond = 2 * jnp.maximum(size * factor, norm)
    values = jnp.clip(sunk * factor, -beyond, beyond)
    norm = jnp.where(entries[-1] == -jnp.inf, -beyond, norm)
    fits = jnp.concatenate(_min_max_of_means(operation, [*columns(values), norm]), -1)

    x = jnp.where((fits == values) | (sunk == jnp.inf), sunk, fits * (1 / factor))
    x = jnp.where(x > 0, x, 0)
    x = jnp.concatenate(list(accumulate(columns(x)[::-1], lax.max))[::-1], -1)
    return _as_results(operation, z, w, jnp.where(valid, x, jnp.nan), r, scale)
