"""Pool adjacent violators in plain JAX, for x_1 >= ... >= x_p >= ‖u‖.

Every row makes the same 2 (p + 1) moves, each a push or a merge, so the work is linear
whatever the data. `native/src/monotone.h` is the same algorithm in C++.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._numerics import row_max, scaled_norm
from .operations import Operands, Operation, Results


def _merge(a: Array, b: Array) -> Array:
    """Joins two pools, each [sum, rounding error of the sum, count]."""
    total = a[0] + b[0]
    b_part = total - a[0]
    error = ((a[0] - (total - b_part)) + (b[0] - b_part)) + (a[1] + b[1])
    rounded = total + error
    return jnp.stack([rounded, error - (rounded - total), a[2] + b[2]])


def _pool_row(values: Array, begin: Array, end: Array) -> tuple[Array, Array]:
    """The isotonic regression of values[begin:end], and the size of each entry's pool."""
    size = values.shape[0]

    def single(i: Array) -> Array:
        value = values[jnp.minimum(i, size - 1)]
        return jnp.stack([value, jnp.zeros_like(value), jnp.ones_like(value)])

    # A finished pool is stored at its last index. The open one spans start..i.
    def move(_: Any, state: Any) -> Any:
        pools, left, pool, start, i = state
        violated = (i < end) & (start > begin) & (left[0] * pool[2] < pool[0] * left[2])
        pools = pools.at[jnp.where(violated | (i >= end), size, i)].set(pool, mode="drop")
        following = jnp.minimum(i + 1, end)
        pool = jnp.where(violated, _merge(left, pool), single(following))
        start = jnp.where(violated, start - left[2].astype(i.dtype), following)
        # Reading only after the write lets XLA update the pools in place.
        left = pools[jnp.maximum(start - 1, 0)]
        return pools, left, pool, start, jnp.where(violated, i, following)

    empty, first = jnp.zeros_like(values, shape=(size, 3)), single(begin)
    pools = lax.fori_loop(0, 2 * size, move, (empty, first, first, begin, begin))[0]

    def expand(carry: Any, entry: Any) -> Any:
        (mean, count, start), (pool, i) = carry, entry
        opens = (i < start) & (i >= begin)
        count = jnp.where(opens, pool[2], count)
        mean = jnp.where(opens, pool[0] / count, mean)
        start = jnp.where(opens, i + 1 - count.astype(i.dtype), start)
        return (mean, count, start), (mean, count)

    zero = jnp.zeros_like(values[0])
    indices = jnp.arange(size, dtype=end.dtype)
    return lax.scan(expand, (zero, zero, end), (pools, indices), reverse=True)[1]


def project_monotone(operation: Operation, operands: Operands) -> Results:
    z, w = operation.split(operands.point)
    z = -z if operation.negate else z
    r, scale, unscale = scaled_norm(w)
    masked = lax.cummin((z == jnp.inf).astype(jnp.int32), axis=z.ndim - 1)
    sunk = lax.cummax((z == -jnp.inf).astype(jnp.int32), axis=z.ndim - 1)
    valid = jnp.all((z < jnp.inf) | (masked > 0), axis=-1, keepdims=True) & (r < jnp.inf)
    begin = jnp.sum(masked, axis=-1, dtype=jnp.int32)
    end = operation.p + 1 - jnp.sum(sunk, axis=-1, dtype=jnp.int32) - sunk[..., -1]

    # Rows near either end of the range are scaled, so that sums and errors fit.
    finite = jnp.where(jnp.isfinite(z), z, 0)
    largest = jnp.maximum(row_max(jnp.abs(finite)), r * unscale)
    bound = 2.0 ** (jnp.finfo(z.dtype).maxexp // 2)
    factor = jnp.ones_like(r) * jnp.where(largest < 1 / bound, bound, 1)
    factor = jnp.where(largest > bound, 1 / bound, factor)
    values = jnp.concatenate([finite * factor, r * (unscale * factor)], axis=-1)
    pool_rows = jnp.vectorize(_pool_row, signature="(n),(),()->(n),(n)")
    means, counts = pool_rows(values, begin, end)

    if operation.negate:
        # The dual is x - z. Means are rounded up, or that difference of large numbers
        # could fall outside the cone by more than its own size allows.
        means *= 1 + 3 * float(jnp.finfo(z.dtype).eps)
    x = jnp.where(counts[..., :-1] == 1, z, means[..., :-1] / factor)
    x = jnp.where(masked > 0, z, jnp.where(x > 0, x, 0))
    # A running maximum, so that rounding cannot break the order.
    x = jnp.where(valid, lax.cummax(x, axis=x.ndim - 1, reverse=True), jnp.nan)
    last = x[..., -1:] * scale
    ratio = jnp.where(last >= r, 1, last / r)
    if operation.negate:
        y = jnp.where(x == z, 0, x - z)
        return Results(dual=operation.join(y, w * (1 - ratio), operands.point))
    return Results(primal=operation.join(x, w * ratio, operands.point))
