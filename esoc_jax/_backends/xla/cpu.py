"""What makes the kernels fast under XLA's CPU compiler.

Blocks of rows stay in cache for all their passes, and stop as soon as their own rows are
done. XLA vectorizes additions of slices far better than reductions of short rows.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._algorithms import Operands, Results
from ..._algorithms.layout import Layout, column_evaluator
from ..._algorithms.search import Evaluate, Piece, terms
from ..._base.numerics import combine_pairwise, row_sum
from ..._base.shapes import PerRow, PerZ

_BLOCK_SIZE = 1 << 15  # entries of z
_SLICES = 16
_LANES = 16  # a block is whole vectors of rows, up to the widest
_MAX_TRANSPOSED_P = 48


class CpuLayout(Layout):
    def once(self, per_row: PerRow) -> PerRow:
        """XLA repeats a cheap computation for each of its uses, but never a division.

        So this divides by 1, in a form that XLA cannot see to be constant.
        """
        return per_row / jnp.where(per_row < 0, per_row, 1)

    def search_columns(
        self, b: list[PerRow], weights: list[PerRow | None], r: PerRow
    ) -> Piece:
        piece = super().search_columns(b, weights, r)
        c = self.once(piece.c)
        return Piece(c, *column_evaluator(b, weights)(c), piece.inside, piece.end)

    def evaluator(self, b: PerZ, weights: PerZ | None) -> Evaluate:
        transposed = b.shape[-1] <= _MAX_TRANSPOSED_P

        def arrange(a: Array, fill: float) -> Array:
            if transposed:
                return jnp.moveaxis(a, -1, 0)
            padding = [(0, 0)] * (a.ndim - 1) + [(0, -a.shape[-1] % _SLICES)]
            return jnp.pad(a, padding, constant_values=fill)

        arranged = arrange(b, jnp.inf), None if weights is None else arrange(weights, 0)
        count, axis = (b.shape[-1], 0) if transposed else (_SLICES, -1)

        def evaluate(c: Array) -> tuple[Array, Array]:
            at = jnp.moveaxis(c, -1, axis)
            slices: Any = (
                [None] * count if a is None else jnp.split(a, count, axis) for a in arranged
            )
            pairs = (terms(at, *each) for each in zip(*slices, strict=True))
            excess, weight = (
                row_sum(jnp.moveaxis(combine_pairwise(each, jnp.add), axis, -1))
                for each in zip(*pairs, strict=True)
            )
            return self.once(excess), self.once(weight)

        return evaluate


def in_blocks(kernel: Callable[[Operands], Results], operands: Operands) -> Results:
    """Runs a kernel on one block of rows after another."""
    *batch, width = operands.point[0].shape
    if not all(isinstance(size, int) for size in batch):
        return kernel(operands)
    rows, block = math.prod(batch), max(_BLOCK_SIZE // width, 1)
    block -= block % _LANES if block > _LANES else 0
    if rows <= 2 * block:
        return kernel(operands)
    flat = jax.tree.map(
        lambda a: a if a.ndim == 1 else a.reshape(rows, a.shape[-1]), operands
    )

    def run_block(start: Array | int) -> Results:
        def take(a: Array) -> Array:
            return a if a.ndim == 1 else lax.dynamic_slice_in_dim(a, start, block)

        return kernel(jax.tree.map(take, flat))

    # Dynamic slices clamp their start, so the last block overlaps the one before.
    def write_block(i: Array, results: Results) -> Results:
        def put(whole: Array, part: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(whole, part, i * block, 0)

        return jax.tree.map(put, results, run_block(i * block))

    empty = jax.tree.map(
        lambda a: jnp.zeros_like(flat.point[0], a.dtype, (rows, a.shape[-1])),
        jax.eval_shape(run_block, 0),
    )
    results = lax.fori_loop(0, -(-rows // block), write_block, empty)
    return jax.tree.map(lambda a: a.reshape(*batch, a.shape[-1]), results)
