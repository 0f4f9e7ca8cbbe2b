"""What makes the kernels fast under XLA's compilers for GPUs and TPUs.

Rows first take a fixed count of steps, which fuse into few kernels. A loop follows, and
does nothing unless some row is left open.
"""

from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._algorithms import Operands, Results
from ..._algorithms.layout import Layout
from ..._algorithms.search import Piece, terms
from ..._algorithms.straight import approach, confirm
from ..._base.shapes import Bool, PerRow, PerZ

_SHORT_ROW = 256  # five steps settle ordinary rows up to this length, and six the others
_LOAD, _WARP_LOAD, _BLOCK_LOAD = 4, 128, 2048  # numbers that a thread, warp or block takes


def _kept_on_chip(b: PerZ, is_weighted: bool) -> PerZ:
    """The same numbers, in a pattern that resembles softmax.

    From Ampere on, XLA gives that a kernel which holds whole rows on chip, and fuses into
    it the sums that follow. It repeats the code for each row that a thread touches. Only
    the shapes below keep those rows few. Others can take minutes to compile.
    """
    p = b.shape[-1]
    fits_warp = p <= _WARP_LOAD and p % _LOAD == 0 and b.dtype == jnp.float32
    if p > _BLOCK_LOAD or (fits_warp and not is_weighted):
        return jnp.maximum(b, jnp.min(b, axis=-1, keepdims=True))
    return b


class Straight(Layout):
    """Runs no loop, and keeps track of the rows that would have needed one."""

    has_loops = False

    def __init__(self, unrolled_width: int, holds_rows: bool = False) -> None:
        super().__init__(unrolled_width)
        self.holds_rows = holds_rows  # the chip is NVIDIA's Ampere, or later
        self.open_rows: list[Bool[Array, "*batch 1"]] = []

    def leave_open(self, rows: Bool[Array, "*batch 1"]) -> None:
        self.open_rows.append(rows)

    def search(self, b: PerZ, weights: PerZ | None, r: PerRow) -> Piece:
        held = _kept_on_chip(b, weights is not None) if self.holds_rows else b

        def evaluate(c: PerRow) -> tuple[PerRow, PerRow]:
            excess, weight = terms(c, held, weights)
            return self.quick_sum(excess), self.quick_sum(weight)

        c = approach(evaluate, r, 5 + (b.shape[-1] > _SHORT_ROW))
        piece, is_settled = confirm(c, b, weights, r, self.sum)
        self.leave_open(~is_settled)
        return piece


def straight_first(
    kernel: Callable[[Layout, Operands], Results], layout: Straight, operands: Operands
) -> Results:
    """Only open rows take the loop's results, so no row's bits depend on its neighbours."""
    results = kernel(layout, operands)
    if not layout.open_rows:
        return results
    is_open = reduce(jnp.logical_or, layout.open_rows)

    def finish(state: tuple[Array, Results]) -> tuple[Array, Results]:
        # The barrier ties the work to the loop, out of which a compiler might hoist it.
        pending, inputs = lax.optimization_barrier((state[0], operands))
        sure = kernel(Layout(), inputs)
        merged = jax.tree.map(lambda a, b: jnp.where(is_open, a, b), sure, state[1])
        return ~pending, merged

    # Unlike a `cond`, a loop that is skipped leaves the results where they are.
    return lax.while_loop(lambda state: state[0], finish, (is_open.any(), results))[1]
