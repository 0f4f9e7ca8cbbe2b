"""A row held by a team of threads: its layout, and its sums.

The program of one thread is traced as ordinary JAX. An array of shape (k,) stands for k of
the thread's registers, and one of shape (1,) for a number that the whole team agrees on.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import arith
from jax.typing import DTypeLike

from ...._algorithms.layout import Layout
from ...._algorithms.search import Evaluate, Piece, descend, hybrid, try_every_breakpoint
from ...._base.numerics import columns, combine_pairwise, slope_in_range
from ...._base.shapes import PerRow, PerZ, Scalar
from . import ptx
from .plan import WARP

_MAX_COLUMNS_TRIED = 6
_LEAST_TEAM_FOR_CASE_2 = (
    4  # with smaller teams, some row of the warp needs the passes anyway
)
_CHAIN = 8  # terms added one after another, before the sum becomes a tree

over_team_p = Primitive("over_team")
over_team_p.def_abstract_eval(lambda a, *, combine: a.update(shape=(1,)))
sum_where_p = Primitive("sum_where")  # of one array, or of the product of two
sum_where_p.def_abstract_eval(lambda counted, a, *_: a.update(shape=(1,)))


@dataclass(frozen=True)
class TeamLayout(Layout):
    size: int
    dtype: DTypeLike = "float32"  # in memory

    def stored_dtype(self, a: Array) -> DTypeLike:
        return self.dtype

    def unrolls(self, a: Array) -> bool:
        return self.size == 1 and a.shape[-1] <= _MAX_COLUMNS_TRIED

    def parts(self, a: Array) -> list[Array]:
        return columns(a) if self.unrolls(a) else [a]

    def sum(self, a: Array) -> PerRow:
        return over_team_p.bind(a, combine=arith.addf)

    quick_sum = sum

    def max(self, a: Array) -> PerRow:
        return over_team_p.bind(a, combine=arith.maximumf)

    def min(self, a: Array) -> PerRow:
        return over_team_p.bind(a, combine=arith.minimumf)

    def spoiled_by_slopes(self, b: PerZ, slopes: PerZ) -> PerZ:
        """Testing the least and the greatest is cheaper, and one NaN spoils the row."""
        holds = slope_in_range(self.min(slopes)) & slope_in_range(self.max(slopes))
        first, *others = columns(b)
        return jnp.concatenate([jnp.where(holds, first, jnp.nan), *others])

    def clamp(self, z: PerZ, bound: PerZ) -> PerZ:
        return jnp.maximum(z, bound)

    def largest(self, per_row: PerRow) -> Scalar:
        return per_row[0]  # no row waits for another's loop

    def evaluator(self, b: PerZ, weights: PerZ | None) -> Evaluate:
        def evaluate(c: PerRow) -> tuple[PerRow, PerRow]:
            total = partial(sum_where_p.bind, ~(b > c))  # NaNs must reach the excess
            if weights is None:
                return total(c - b), total(jnp.ones_like(b))
            return total(c - b, weights), total(weights)

        return evaluate

    def _upper_bound(self, b: PerZ, weights: PerZ | None, r: PerRow) -> PerRow:
        """Cheaper than a pass, and saves two or three. Any entries bound the root."""
        # The root if the lowest breakpoint were alone, and had the least weight.
        share = 0.5 if weights is None else 1 / (1 + self.min(weights))
        lowest = jnp.clip(self.min(b), -r, r)
        bound = jnp.minimum(lowest + (r - lowest) * share + 2.0**-20 * r, r)
        if self.size >= _LEAST_TEAM_FOR_CASE_2:
            negative = sum_where_p.bind(b < 0, b, *[weights] * (weights is not None))
            bound = jnp.minimum(bound, r + negative + 2.0**-20 * r)
        return jnp.maximum(bound, 0)

    def search_columns(
        self, b: list[PerRow], weights: list[PerRow | None], r: PerRow
    ) -> Piece:
        weighted = [each for each in weights if each is not None]
        evaluate = self.evaluator(
            jnp.concatenate(b), jnp.concatenate(weighted) if weighted else None
        )
        return try_every_breakpoint(evaluate, b, r)

    def search(self, b: PerZ, weights: PerZ | None, r: PerRow) -> Piece:
        evaluate = self.evaluator(b, weights)
        piece, settled = descend(evaluate, r, self._upper_bound(b, weights, r))
        return lax.cond(
            settled[0], lambda: piece, lambda: hybrid(evaluate, r, self.largest)[0]
        )


class Team:
    """Combines the registers of a team, and leaves the same bits in each of its threads.

    So a team branches as one, and each of its exchanges and barriers is reached by all.
    """

    SCRATCH_BYTES = 32  # a number for each warp of the largest team

    def __init__(self, size: int, thread: ptx.Integer, scratch: ptx.Integer) -> None:
        self.size, self.thread, self.scratch = size, thread, scratch
        self.lanes = ptx.Integer.of(-1)
        if self.size < WARP:
            first_lane = thread % WARP // self.size * self.size
            self.lanes = ptx.Integer.of((1 << self.size) - 1) << first_lane

    def sum_where(self, counted: list[ir.Value], *factors: list[ir.Value]) -> ir.Value:
        totals: list[ir.Value] = []
        for i, (only_if, *term) in enumerate(zip(counted, *factors, strict=True)):
            if i % _CHAIN:
                totals[-1] = ptx.add_if(only_if, totals[-1], *term)
            else:
                first = reduce(arith.mulf, term)
                totals.append(arith.select(only_if, first, ptx.constant(first.type, 0.0)))
        return self.reduce(totals, arith.addf)

    def reduce(
        self, registers: list[ir.Value], combine: Callable[[ir.Value, ir.Value], ir.Value]
    ) -> ir.Value:
        value = combine_pairwise(registers, combine)
        for step in range(min(self.size, WARP).bit_length() - 1):
            value = combine(value, ptx.exchange(value, 1 << step, self.lanes))
        if self.size <= WARP:
            return value
        # The team is the block. One thread of each warp writes, then all read; the second
        # barrier keeps the next sum's writes behind these reads.
        slot, is_first = self.scratch + self.thread // WARP * 4, self.thread % WARP < 1
        ptx.store(
            "shared", slot, 0, 4, [arith.bitcast(ptx.integer_type(32), value)], is_first
        )
        ptx.barrier()
        offsets = range(0, self.size // WARP * 4, 16)
        by_warp = [a for at in offsets for a in ptx.load("shared", self.scratch, at, 16)]
        ptx.barrier()
        return combine_pairwise([arith.bitcast(value.type, a) for a in by_warp], combine)
