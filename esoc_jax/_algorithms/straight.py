"""Searches with no loop, for accelerators, where each pass of one is a trip to the host."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import jax.numpy as jnp
from jax import Array, lax

from .._base.shapes import Bool, PerRow, PerZ
from .search import Evaluate, Piece, piece_at

SORTED_WIDTH = 32  # the longest row for a sorting network
_NOISE = 3  # in eps: what rounding may do to g, as a share of its terms
_MOST_SKIPPED = 4  # times the slope of g: the weight that may lie within rounding of a root


def _comparisons(count: int) -> Iterator[tuple[int, int]]:
    """Batcher's odd-even merge sort, for any count."""
    for run in (1 << k for k in range((count - 1).bit_length())):
        for gap in (run >> k for k in range(run.bit_length())):
            for i in range(gap % run, count - gap):
                compares = (i - gap % run) % (2 * gap) < gap
                if compares and i // (2 * run) == (i + gap) // (2 * run):
                    yield i, i + gap


def _sorted(b: Sequence[PerRow]) -> list[PerRow]:
    b = list(b)
    for i, j in _comparisons(len(b)):
        b[i], b[j] = lax.min(b[i], b[j]), lax.max(b[i], b[j])
    return b


def sort_and_walk(evaluate: Evaluate, b: Sequence[PerRow], r: PerRow) -> Piece:
    """With equal weights, g at each sorted breakpoint follows from the one before.

    The walk carries nothing else, as XLA's time to fuse it grows with its cube.
    """
    b, zero = _sorted(b), jnp.zeros_like(r)
    c, g = b[0], b[0] - r
    for slope, (before, column) in enumerate(itertools.pairwise(b), 2):
        g += slope * (column - before)
        c = lax.select(g < zero, column, c)
    c = jnp.clip(c, 0, r)
    excess, weight = evaluate(c)
    return piece_at(c, excess, weight, r, (c == r) & (excess == 0), r)


def sort_and_bisect(evaluate: Evaluate, b: Sequence[PerRow], r: PerRow) -> Piece:
    """For any weights. Only the breakpoints are sorted, as g needs no order."""
    left = _sorted(b)
    inside, c, end = left[0] >= r, jnp.zeros_like(r), r
    while left:
        middle = len(left) // 2
        trial, lower, upper = left[middle], left[:middle], left[middle + 1 :]
        below = evaluate(trial)[0] < r - trial
        c, end = lax.select(below, lax.max(c, trial), c), lax.select(below, end, trial)
        upper += [end] * (len(lower) - len(upper))
        left = [lax.select(below, *pair) for pair in zip(upper, lower, strict=True)]
    return piece_at(c, *evaluate(c), r, inside, end)


def approach(evaluate: Evaluate, r: PerRow, steps: int) -> PerRow:
    """A point that is just below the root, in all but rare rows.

    g is convex, so Newton's step from any point ends above the root, and a chord's root
    lies below it. Each step tries the upper bound and the middle, in one pass over the row.
    """
    eps = float(jnp.finfo(r.dtype).eps)

    def try_at(c: PerRow) -> tuple[PerRow, PerRow]:
        excess, weight = evaluate(c)
        g = (c - r) + excess
        return g, c * (1 - eps) - (g + _NOISE * eps * (jnp.abs(g) + r)) / (1 + weight)

    low, high = 0 * r, r
    for _ in range(steps):
        middle = (low + high) / 2
        (g_middle, one), (g_high, other) = try_at(middle), try_at(high)
        share = g_middle / (g_middle - jnp.maximum(g_high, 0))
        low = jnp.where(g_middle < 0, middle + (high - middle) * share, low)
        high = jnp.maximum(jnp.minimum(one, other), 0)
        low = jnp.minimum(low, high)
    return lax.optimization_barrier(high)  # or XLA may compute it twice, rounded unalike


def confirm(
    c: PerRow,
    b: PerZ,
    weights: PerZ | None,
    r: PerRow,
    total: Callable[[PerZ], PerRow],
) -> tuple[Piece, Bool[Array, "*batch 1"]]:
    """The piece at c, and whether it holds the root.

    Among millions of rows some have a breakpoint within rounding of the root. If its weight
    is small, leaving it out changes no more than rounding does.
    """
    eps = float(jnp.finfo(r.dtype).eps)
    window = 2 * (1 + _NOISE) * eps * (c + r)
    # The sums share no comparison, which XLA would store.
    each = jnp.ones_like(b) if weights is None else weights
    # Before a sum, some of XLA's compilers let a maximum drop a NaN.
    excess = total(each * jnp.where(c - b < 0, 0, c - b))
    weight = total(jnp.where(b <= c, each, 0))
    skipped = total(jnp.where(b <= c + window, each, 0)) - weight
    inside = total(jnp.where(b >= r, 0, jnp.ones_like(b))) == 0
    piece = Piece(c, excess, weight, inside, r)
    rest = piece.shortfall(r) / (1 + weight)
    is_slight = (skipped <= _MOST_SKIPPED * (1 + weight)) & (
        rest <= 2 * eps * (c + _NOISE * r / (1 + weight))
    )
    is_close = (rest <= window) & ((skipped == 0) | is_slight)
    return piece, inside | (rest != rest) | jnp.where(rest > 0, is_close, c == 0)
