"""How a block holds its rows. The mathematics is written once over every layout."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from .._base.numerics import (
    UNROLLED_WIDTH,
    columns,
    combine_pairwise,
    power_of_two_scale,
    row_max,
    row_sum,
    slope_in_range,
    widen,
)
from .._base.shapes import Bool, PerRow, PerZ, Scalar
from .search import Evaluate, Piece, hybrid, in_lockstep, terms, try_every_breakpoint
from .straight import sort_and_bisect, sort_and_walk


class Layout:
    """Rows lie along the last axis, which reductions keep."""

    has_loops = True  # if not, a search takes fixed steps where it has them
    stops_early = True  # a loop ends once all its rows are done
    unrolled_width = UNROLLED_WIDTH

    def __init__(self, unrolled_width: int = UNROLLED_WIDTH) -> None:
        self.unrolled_width = unrolled_width

    def unrolls(self, a: Array) -> bool:
        """Whether to work on each column apart, with no reduction and no loop."""
        return 0 < a.shape[-1] <= self.unrolled_width

    def stored_dtype(self, a: Array) -> DTypeLike:
        """That of a point's array in memory."""
        return a.dtype

    def parts(self, a: Array) -> list[Array]:
        return columns(a) if self.unrolls(a) else [a]

    def sum(self, a: Array) -> PerRow:
        return row_sum(a)

    def max(self, a: Array) -> PerRow:
        """The largest of nonnegative entries."""
        return row_max(a)

    def min(self, a: Array) -> PerRow:
        if self.unrolls(a):
            return combine_pairwise(columns(a), jnp.minimum)
        return jnp.min(a, axis=-1, keepdims=True)

    def scaled_norm(
        self, parts: Sequence[Array], extra: PerRow | None = None
    ) -> tuple[PerRow, PerRow, PerRow]:
        """`(r, scale, unscale)`: the norm of the parts and the extra is `r * unscale`."""
        extras = [] if extra is None else [extra]
        sizes = [self.max(jnp.abs(a)) for a in parts] + extras
        # A NaN need not reach the scale, as it reaches the sum.
        scale, unscale = power_of_two_scale(combine_pairwise(sizes, self.clamp))
        squares = [
            self.sum(jnp.square(a * jnp.broadcast_to(scale, a.shape))) for a in parts
        ]
        squares += [jnp.square(a * scale) for a in extras]
        return jnp.sqrt(combine_pairwise(squares, jnp.add)), scale, unscale

    def total(self, term: Callable[..., Array], *arrays: Array) -> PerRow:
        """The sum of `term` along rows, in a form that fuses with its neighbours."""
        parts = zip(*map(self.parts, arrays), strict=True)
        return self.quick_sum(
            combine_pairwise([term(*map(widen, each)) for each in parts], jnp.add)
        )

    def quick_sum(self, a: Array) -> PerRow:
        """A sum in whatever order the compiler likes."""
        return a if a.shape[-1] == 1 else jnp.sum(a, axis=-1, keepdims=True)

    def once(self, per_row: PerRow) -> PerRow:
        """The same nonnegative numbers, with a hint not to compute them for each use."""
        return per_row

    def leave_open(self, rows: Bool[Array, "*batch 1"]) -> None:
        """With no loops, a search names the rows that it has not settled."""
        raise NotImplementedError

    def spoiled_by_slopes(self, b: PerZ, slopes: PerZ) -> PerZ:
        """Puts a NaN among the breakpoints of a row that has a slope out of range."""
        return jnp.where(slope_in_range(slopes), b, jnp.nan)

    def clamp(self, z: PerZ, bound: PerZ) -> PerZ:
        """The larger, or NaN if the bound is. A CPU's maximum might give -0."""
        return jnp.where(z > bound, z, bound)

    def largest(self, per_row: PerRow) -> Scalar:
        """The largest over all the rows that share a loop."""
        return jnp.max(per_row, initial=-1)

    def evaluator(self, b: PerZ, weights: PerZ | None) -> Evaluate:
        def evaluate(c: PerRow) -> tuple[PerRow, PerRow]:
            excess, weight = terms(jnp.broadcast_to(c, b.shape), b, weights)
            return self.sum(excess), self.sum(weight)

        return evaluate

    def search(self, b: PerZ, weights: PerZ | None, r: PerRow) -> Piece:
        return hybrid(self.evaluator(b, weights), r, self.largest)[0]

    def search_columns(
        self, b: list[PerRow], weights: list[PerRow | None], r: PerRow
    ) -> Piece:
        search = sort_and_walk if weights[0] is None else sort_and_bisect
        search = try_every_breakpoint if len(b) <= UNROLLED_WIDTH else search
        return search(column_evaluator(b, weights), b, r)


class Lockstep(Layout):
    """For rows that XLA spreads over devices, which must talk to end a loop early."""

    stops_early = False

    def largest(self, per_row: PerRow) -> Scalar:
        return jnp.full((), jnp.inf, per_row.dtype)  # every loop runs to its cap

    def search(self, b: PerZ, weights: PerZ | None, r: PerRow) -> Piece:
        return in_lockstep(self.evaluator(b, weights), r)


def column_evaluator(b: list[PerRow], weights: list[PerRow | None]) -> Evaluate:
    def total(each: list[PerRow]) -> PerRow:
        pairs = zip(each, weights, strict=True)
        return combine_pairwise([a if k is None else k * a for a, k in pairs], jnp.add)

    def evaluate(c: PerRow) -> tuple[PerRow, PerRow]:
        gaps = [c - lax.min(c, column) for column in b]  # a NaN reaches the excess
        counts = [(column <= c).astype(c.dtype) for column in b]
        return total(gaps), total(counts)

    return evaluate
