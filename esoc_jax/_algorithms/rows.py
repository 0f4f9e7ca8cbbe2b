"""The projection of a block of rows: the body of the XLA and Pallas kernels."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._numerics import (
    UNROLLED_WIDTH,
    columns,
    combine_pairwise,
    power_of_two_scale,
    row_max,
    row_sum,
    slope_in_range,
    widen,
)
from .operations import ActiveSet, Operation, Results
from .search import Piece, hybrid, terms, try_every_breakpoint


class Layout:
    """How a block holds its rows. Here they lie along the last axis, which is kept."""

    def unrolls(self, a: Array) -> bool:
        """Whether to work on each column apart, with no reduction and no loop."""
        return 0 < a.shape[-1] <= UNROLLED_WIDTH

    def parts(self, a: Array) -> list[Array]:
        return columns(a) if self.unrolls(a) else [a]

    def sum(self, a: Array) -> Array:
        return row_sum(a)

    def max(self, a: Array) -> Array:
        return row_max(a)

    def spread(self, per_row: Array, like: Array) -> Array:
        """Repeats one number per row for each of the row's entries."""
        return jnp.broadcast_to(per_row, like.shape)

    def largest(self, per_row: Array) -> Array:
        return jnp.max(per_row, initial=-1)

    def search(self, b: Array, weights: Array | None, r: Array) -> Piece:
        return self.hybrid(b, weights, r)[0]

    def hybrid(
        self, b: Array, weights: Array | None, r: Array, max_steps: int | None = None
    ) -> tuple[Piece, Array, Array]:
        def evaluate(c: Array) -> tuple[Array, Array]:
            excess, weight = terms(self.spread(c, b), b, weights)
            return self.sum(excess), self.sum(weight)

        return hybrid(evaluate, r, self.largest, max_steps)


class ChipLayout(Layout):
    """Inside a Pallas kernel, where loops and reductions stay on chip."""

    def unrolls(self, a: Array) -> bool:
        return False


def _breakpoints(layout: Layout, z: Array, slopes: Array | None, scale: Array) -> Array:
    b = z * layout.spread(scale, z)
    if slopes is None:
        return b
    # The maximum keeps the compiler from fusing this product into some of its uses, which
    # would round the terms of Σ a y unlike the sum.
    b = jnp.maximum(b * (1 / slopes), float(jnp.finfo(b.dtype).min))
    return jnp.where(slope_in_range(slopes), b, jnp.nan)


def project_rows(
    layout: Layout,
    operation: Operation,
    z: Array,
    w: Array,
    slopes: Array | None = None,
) -> Results:
    """Results are pairs in the working dtype. `slopes` has the shape of `z`."""

    def signed(a: Array) -> Array:
        return -widen(a) if operation.negate else widen(a)

    w_parts = list(map(widen, layout.parts(w)))
    largest = combine_pairwise([layout.max(jnp.abs(a)) for a in w_parts], jnp.maximum)
    scale, unscale = power_of_two_scale(largest)
    scaled = (a * layout.spread(scale, a) for a in w_parts)
    r = jnp.sqrt(combine_pairwise([layout.sum(a * a) for a in scaled], jnp.add))

    z_parts = list(map(signed, layout.parts(z)))
    a_parts: Any = [None] * len(z_parts) if slopes is None else layout.parts(slopes)
    b = [_breakpoints(layout, *each, scale) for each in zip(z_parts, a_parts, strict=True)]
    weights = [None if a is None else a * a for a in a_parts]
    if layout.unrolls(z):
        piece = try_every_breakpoint(b, weights, r)
    else:
        piece = layout.search(b[0], weights[0], r)
    z, w = signed(z), signed(w)

    shortfall = piece.shortfall(r)
    valid = (piece.excess == piece.excess) & (r < jnp.inf)
    between = valid & ~piece.inside & (shortfall > 0)
    zero, one = jnp.zeros_like(r), jnp.ones_like(r)

    def by_case(if_between: Array, if_inside: Array, otherwise: Array) -> Array:
        elsewhere = jnp.where(piece.inside, if_inside, otherwise)
        return jnp.where(between, if_between, jnp.where(valid, elsewhere, jnp.nan))

    def over_z(per_row: Array) -> Array:
        return layout.spread(per_row, z)

    # What is spread over a row ends in a division, which XLA computes once for the row.
    # Anything cheaper it would repeat for every entry.
    rest = by_case(shortfall, zero, zero) / jnp.where(between, 1 + piece.weight, one)
    divisor = jnp.where(between, r, one)
    primal = dual = active_set = None
    if operation.has_primal:
        t = jnp.where(rest > 0, jnp.minimum(piece.c + rest, r), rest)
        if slopes is None:
            bound = over_z(t / scale)
        else:
            bound = over_z(t) * slopes * over_z(unscale)
        ratio = by_case(t, one, zero) / divisor
        primal = jnp.where(z > bound, z, bound), w * layout.spread(ratio, w)
    if operation.has_dual:
        # The root stays as two terms here, so that Σ a y = ‖v‖ survives cancellation.
        last = over_z(rest)
        gap = over_z(piece.c) - _breakpoints(layout, z, slopes, scale)
        gap = jnp.maximum(gap + last, 0)
        gap = (gap if slopes is None else gap * slopes) * over_z(unscale)
        y = jnp.where(last > 0, gap, jnp.where(-z > last, -z, last))
        s = jnp.minimum(piece.excess + piece.weight * rest, r)
        dual = y, -w * layout.spread(by_case(s, zero, one) / divisor, w)
    if operation.active_set:
        cut = by_case(4 * piece.c + rest, -one, zero) / jnp.where(between, 4, one)
        active_set = ActiveSet(jnp.where(cut > 0, scale, one), cut)
    return Results(primal, dual, active_set)
