"""The derivative of the monotone projection, itself differentiable to any order.

Within each pool of (z, ‖w‖) the tangent is averaged, and at zero it is dropped. Ties count
as pooled, except in the cone, where the derivative is the identity.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from ..._base.numerics import columns, combine_pairwise, scaled_norm
from ..._base.shapes import Bool, Pair, PerRow, PerW, PerZ
from ..layout import Layout
from ..operation import Operands, Operation, Results

Reduction = Callable[[Bool[Array, "*batch p"]], Bool[Array, "*batch 1"]]


def _in_any_column(holds: Bool[Array, "*batch p"]) -> Bool[Array, "*batch 1"]:
    return combine_pairwise(columns(holds), jnp.logical_or)


class _Pools:
    """The pools of (z, ‖w‖), from its projection x. r is scaled."""

    def __init__(
        self, z: PerZ, w: PerW, x: PerZ, r: PerRow, scale: PerRow, anywhere: Reduction
    ) -> None:
        last = x[..., -1:]
        keeps, r = last * scale >= r, jnp.where(r > 0, r, 1)
        self.x, self.direction = x, w * scale / r
        ratio = jnp.where(keeps, 1, jnp.where(keeps, 0, last) * scale / r)  # NaN if bad
        # At w = 0 a last entry held at zero also holds u there.
        self.ratio = jnp.where((last == 0) & anywhere((x == 0) & (z != 0)), 0, ratio)
        self.inside = ~anywhere(x != z) & (self.ratio == 1)

    def joins_next(self) -> Bool[Array, "*batch p"]:
        x = self.x
        if x.shape[-1] == 1:
            return self.ratio < 1
        ties = (x[..., :-1] == x[..., 1:]) & (x[..., 1:] < jnp.inf) & ~self.inside
        return jnp.concatenate([ties, self.ratio < 1], axis=-1)

    def change(self, averages: Array, dw: PerW, dr: PerRow) -> Results:
        """`averages` has one for each entry of x, and one for the norm."""
        ratio = self.ratio
        dx = jnp.where((self.x > 0) | self.inside, averages[..., :-1], 0)
        dt = jnp.where(ratio > 0, averages[..., -1:], 0)
        du = ratio * dw + self.direction * (dt - ratio * dr)
        one_or_nan = jnp.where(ratio == ratio, 1, ratio)
        return Results(primal=(dx * one_or_nan, du * one_or_nan))


def _over_pool_so_far(
    values: Array, is_linked: Bool[Array, "*batch n"], reverse: bool = False
) -> Array:
    """Running sums, which start anew at an entry that is not linked to the one before.

    They are added as a tree. `segment_sum` keeps one total, and loses digits in long pools.
    """

    def join(before: Pair, after: Pair) -> Pair:
        return after[0] + jnp.where(after[1], before[0], 0), before[1] & after[1]

    return lax.associative_scan(join, (values, is_linked), reverse, values.ndim - 1)[0]


def _average(values: Array, joins_next: Bool[Array, "*batch p"]) -> Array:
    no = jnp.zeros_like(joins_next[..., :1])
    follows, leads = (jnp.concatenate(a, -1) for a in ([no, joins_next], [joins_next, no]))
    sums, counts = (_over_pool_so_far(a, follows) for a in (values, jnp.ones_like(values)))
    return _over_pool_so_far(jnp.where(leads, 0, sums / counts), leads, reverse=True)


def product(layout: Layout, operation: Operation, operands: Operands) -> Results:
    (z, w), (dz, dw) = operation.split(operands.point), operation.split(operands.tangent)
    x, _ = operation.split(operands.root)
    pools = _Pools(z, w, x, *scaled_norm(w)[:2], partial(jnp.any, axis=-1, keepdims=True))
    dr = layout.sum(pools.direction * dw)
    averages = _average(jnp.concatenate([dz, dr], axis=-1), pools.joins_next())
    return pools.change(averages, dw, dr)


def product_by_columns(layout: Layout, operation: Operation, operands: Operands) -> Results:
    """For a short z. Sums grow from the left, and means spread back from the right."""
    (z, w), (dz, dw) = operation.split(operands.point), operation.split(operands.tangent)
    x, _ = operation.split(operands.root)
    pools = _Pools(z, w, x, *layout.scaled_norm([w])[:2], _in_any_column)
    dr, joins = layout.sum(pools.direction * dw), columns(pools.joins_next())
    sums, counts = [*columns(dz), dr], [jnp.ones_like(dr)]
    for i, joined in enumerate(joins):
        sums[i + 1] += jnp.where(joined, sums[i], 0)
        counts.append(jnp.where(joined, counts[i], 0) + 1)
    means = [total / count for total, count in zip(sums, counts, strict=True)]
    for i in reversed(range(len(joins))):
        means[i] = jnp.where(joins[i], means[i + 1], means[i])
    return pools.change(jnp.concatenate(means, axis=-1), dw, dr)
