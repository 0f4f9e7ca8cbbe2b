"""Finds the linear piece of g(t) = t - r + Σ a² (t - b)⁺ that holds its root.

The b are the breakpoints z / a. The C++ kernel's `search.h` is the same algorithm, and
`docs/mathematics.md` explains it.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from .._base.numerics import to_bits
from .._base.shapes import Bool, PerRow, Scalar

NEWTON_STEPS = 24
_WAYS = 11  # ten trials cost a TPU about as much as reading the row from memory

# Gives the excess and the weight at c.
Evaluate = Callable[[PerRow], tuple[PerRow, PerRow]]


class Piece(NamedTuple):
    """A point c below the root, with no breakpoint between the two."""

    c: Array
    excess: Array  # Σ a² (c - b) over b <= c
    weight: Array  # Σ a² over b <= c
    inside: Array  # the point is in the cone, and the rest means nothing
    end: Array  # the root is at most this, and no breakpoint lies between c and it

    def shortfall(self, r: Array) -> Array:
        """-g(c): positive in case 3, where the root is c + shortfall / (1 + weight)."""
        return (r - self.c) - self.excess


def terms(c: Array, b: Array, weights: Array | None) -> tuple[Array, Array]:
    """What entries add to the excess and the weight. A NaN in b reaches the excess."""
    above = b > c
    if weights is None:
        return jnp.where(above, 0, c - b), jnp.where(above, 0, jnp.ones_like(b))
    return jnp.where(above, 0, weights * (c - b)), jnp.where(above, 0, weights)


def piece_at(
    c: PerRow, excess: PerRow, weight: PerRow, r: PerRow, inside: Array, end: PerRow
) -> Piece:
    """For a c that other sums have found to lie below the root, unless it is zero.

    The compiler may round the excess unlike those, and it must not put c above the root.
    """
    most = (r - c) * (1 - float(jnp.finfo(r.dtype).eps))
    return Piece(c, jnp.where((c > 0) & (excess > most), most, excess), weight, inside, end)


def try_every_breakpoint(evaluate: Evaluate, b: Sequence[PerRow], r: PerRow) -> Piece:
    """For a few columns, with no loop: keeps the last breakpoint where g < 0."""
    zero = jnp.zeros_like(r)
    best, smallest, end = (zero, *evaluate(zero)), r, r
    for column in b:
        smallest = lax.min(smallest, column)
        c = lax.min(column, r)
        excess, weight = evaluate(c)
        below = (c - r) + excess < 0
        better, end = below & (c > best[0]), lax.select(below, end, lax.min(end, c))
        best = (
            lax.select(better, c, best[0]),
            lax.select(better, excess, best[1]),
            lax.select(better, weight, best[2]),
        )
    return Piece(*best, smallest >= r, end)


def step_cap(dtype: DTypeLike) -> int:
    """The Newton budget, and then one bisection for each bit."""
    return NEWTON_STEPS + jnp.finfo(dtype).bits + 1


def halfway(low: Array, high: Array) -> Array:
    """The bit pattern midway between those of two nonnegative numbers."""
    bits = to_bits(low) + ((to_bits(high) - to_bits(low)) >> 1)
    return lax.bitcast_convert_type(bits, low.dtype)


class _Bracket(NamedTuple):
    c: Array  # the next point to try, or -1 once the row is done
    low: Array  # -1 until a point below the root is known
    excess: Array  # at low
    weight: Array  # at low
    high: Array
    high_weight: Array
    reach: Array  # how far above low the root is thought to be
    steps: Array


def hybrid(
    evaluate: Evaluate,
    r: PerRow,
    largest: Callable[[PerRow], Scalar] = jnp.max,
    max_steps: int | None = None,
) -> tuple[Piece, Array, Array]:
    """Newton from r, aimed a little low so that it ends below the root.

    Bisection of the bit patterns takes over when a step leaves the bracket or the budget
    is spent. A row is done when its bracket holds no breakpoint. `largest`
    reduces all rows to a scalar. Returns the piece, each row's count of passes, and the
    next point to try, which is -1 if it is done.
    """
    eps = float(jnp.finfo(r.dtype).eps)
    cap = step_cap(r.dtype) if max_steps is None else min(max_steps, step_cap(r.dtype))

    def advance(carry: tuple[Array, _Bracket]) -> tuple[Array, _Bracket]:
        step, old = carry
        c, is_open = old.c, old.c >= 0
        excess, weight = evaluate(c)
        g = (c - r) + excess
        below = g < 0
        # Inside the cone, or with a NaN, the first pass is the last.
        settled = (c == r) & ~(excess > 0)
        keep = is_open & (below | (c == 0) | settled)
        low = jnp.where(keep, c, old.low)
        low_weight = jnp.where(keep, weight, old.weight)
        high = jnp.where(is_open & ~below, c, old.high)
        high_weight = jnp.where(below, old.high_weight, weight)
        middle = jnp.where(low < 0, 0, halfway(low, high))

        newton = g / (1 + weight)
        nudge = eps * (c + (g + r) / (1 + weight))  # g is rounded as r is
        proposal = jnp.where(below, c + old.reach, jnp.maximum((c - newton) - nudge, 0))
        budget = jnp.where(old.steps < NEWTON_STEPS, high, 0)
        following = jnp.where((proposal > low) & (proposal < budget), proposal, middle)
        stays_open = is_open & (low_weight != high_weight) & (middle > low)
        following = jnp.where(stays_open, following, -1)
        # The count alone ends the loop. With a test before the first pass, a GPU kernel
        # would have a branch that no row can take, and so no probe can check.
        return jnp.where(largest(following) >= 0, step + 1, cap), _Bracket(
            following,
            low,
            jnp.where(keep, excess, old.excess),
            low_weight,
            high,
            high_weight,
            2 * jnp.where(below, old.reach, nudge),
            jnp.where(is_open, old.steps + 1, old.steps),
        )

    # Derived from r, so that the loop's state takes its layout and placement.
    zero = jnp.where(r < 0, r, 0)
    unknown = zero - 1
    first = jnp.where(r < jnp.inf, r, -1)

    _, end = lax.while_loop(
        lambda carry: carry[0] < cap,
        advance,
        (jnp.int32(0), _Bracket(first, unknown, zero, unknown, r, zero, zero, zero)),
    )
    inside = (end.low == r) & (end.excess == 0)
    return (
        Piece(jnp.maximum(end.low, 0), end.excess, end.weight, inside, end.high),
        end.steps,
        end.c,
    )


def narrow(
    is_below: Callable[[PerRow], Bool[Array, "*batch 1"]],
    low: PerRow,
    high: PerRow,
    ways: int,
    bits: int | None = None,
) -> tuple[PerRow, PerRow]:
    """Closes a bracket of nonnegative numbers to neighbours, in a fixed count of passes.

    Each pass splits its bit patterns into equal ways, and keeps the one with the root. It
    holds up to 2^bits patterns, and by default any number.
    """
    start, end = to_bits(low), to_bits(high)
    passes = math.ceil((bits or jnp.finfo(low.dtype).bits - 1) / math.log2(ways))

    def as_number(pattern: Array) -> PerRow:
        return lax.bitcast_convert_type(pattern, low.dtype)

    def advance(bracket: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        start, end = bracket
        stride, found = (end - start - 1) // ways + 1, start
        for way in range(1, ways):
            trial = jnp.minimum(start + way * stride, end)
            found = jnp.where(is_below(as_number(trial)) & (trial < end), trial, found)
        return (found, jnp.minimum(found + stride, end)), None

    (start, end), _ = lax.scan(advance, (start, end), length=passes)
    return as_number(start), as_number(end)


def in_lockstep(evaluate: Evaluate, r: PerRow) -> Piece:
    """Finds the piece with no decision that depends on more than one row."""
    zero = jnp.where(r < 0, r, 0)
    c, end = narrow(lambda c: (c - r) + evaluate(c)[0] < 0, zero, r, _WAYS)
    return piece_at(c, *evaluate(c), r, evaluate(r)[0] == 0, end)


def descend(evaluate: Evaluate, r: PerRow, start: PerRow) -> tuple[Piece, Bool[Array, "1"]]:
    """The hybrid's Newton steps with no bracket, for one row that has its own loop.

    `start` is a guess above the root, and r for a point in the cone. Also returns whether
    the steps settled the row: they did unless ties crowd the root, or the guess was low.
    """
    eps = float(jnp.finfo(r.dtype).eps)
    State = tuple[Array, PerRow, PerRow, PerRow, PerRow, PerRow]

    def is_above(c: PerRow, excess: PerRow) -> Bool[Array, "1"]:
        return ((c - r) + excess >= 0) & (c > 0) & (excess > 0)

    def advance(state: State) -> State:
        step, above, excess, weight, _, _ = state
        newton = (((above - r) + excess) + eps * r) / (1 + weight)
        c = jnp.maximum((above - newton) - eps * (above + newton), 0)
        return step + 1, c, *evaluate(c), above, weight

    excess, weight = evaluate(start)
    inside = (excess == 0) & (start == r)
    _, c, excess, weight, above, weight_above = lax.while_loop(
        lambda state: (state[0] < NEWTON_STEPS) & is_above(state[1], state[2])[0],
        advance,
        (jnp.int32(0), start, excess, weight, r, jnp.full_like(r, -1)),
    )
    crossed_a_breakpoint = ((c - r) + excess < 0) & (weight != weight_above)
    is_settled = ~(is_above(c, excess) | crossed_a_breakpoint)
    return Piece(c, excess, weight, inside, above), is_settled
