"""Finds the linear piece of g(t) = t - r + Σ a² (t - b)⁺ that holds its root.

The b are the breakpoints z / a. The C++ kernel's `search.h` is the same algorithm, and
`docs/mathematics.md` explains it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from .._base.numerics import to_bits
from .._base.shapes import Bool, PerRow, Scalar

_NEWTON_STEPS = 24
_BITS_A_PASS = 3  # seven trials cost about as much as reading the row from memory

# Gives the excess and the weight at c.
Evaluate = Callable[[PerRow], tuple[PerRow, PerRow]]


class Piece(NamedTuple):
    """A point c below the root, with no breakpoint between the two."""

    c: Array
    excess: Array  # Σ a² (c - b) over b <= c
    weight: Array  # Σ a² over b <= c
    inside: Array  # the point is in the cone, and the rest means nothing

    def shortfall(self, r: Array) -> Array:
        """-g(c): positive in case 3, where the root is c + shortfall / (1 + weight)."""
        return (r - self.c) - self.excess


def terms(c: Array, b: Array, weights: Array | None) -> tuple[Array, Array]:
    """What entries add to the excess and the weight. A NaN in b reaches the excess."""
    above = b > c
    if weights is None:
        return jnp.where(above, 0, c - b), jnp.where(above, 0, jnp.ones_like(b))
    return jnp.where(above, 0, weights * (c - b)), jnp.where(above, 0, weights)


def try_every_breakpoint(evaluate: Evaluate, b: Sequence[PerRow], r: PerRow) -> Piece:
    """For a few columns, with no loop: keeps the last breakpoint where g < 0."""
    zero = jnp.zeros_like(r)
    best, smallest = (zero, *evaluate(zero)), r
    for column in b:
        smallest = lax.min(smallest, column)
        c = lax.min(column, r)
        excess, weight = evaluate(c)
        better = ((c - r) + excess < 0) & (c > best[0])
        best = (
            lax.select(better, c, best[0]),
            lax.select(better, excess, best[1]),
            lax.select(better, weight, best[2]),
        )
    return Piece(*best, smallest >= r)


def step_cap(dtype: DTypeLike) -> int:
    """The Newton budget, and then one bisection for each bit."""
    return _NEWTON_STEPS + jnp.finfo(dtype).bits + 1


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
        middle_bits = to_bits(low) + ((to_bits(high) - to_bits(low)) >> 1)
        middle = jnp.where(low < 0, 0, lax.bitcast_convert_type(middle_bits, r.dtype))

        newton = g / (1 + weight)
        nudge = eps * (c + (g + r) / (1 + weight))  # g is rounded as r is
        proposal = jnp.where(below, c + old.reach, jnp.maximum((c - newton) - nudge, 0))
        budget = jnp.where(old.steps < _NEWTON_STEPS, high, 0)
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
        Piece(jnp.maximum(end.low, 0), end.excess, end.weight, inside),
        end.steps,
        end.c,
    )


def narrow(
    is_below: Callable[[PerRow], Bool[Array, "*batch 1"]],
    low: PerRow,
    high: PerRow,
    bits_a_pass: int,
) -> tuple[PerRow, PerRow]:
    """Closes a bracket of nonnegative numbers to neighbours, in a fixed count of passes.

    Each pass tries evenly spaced bit patterns, and keeps the last that is below the root.
    """
    ways, start, end = 1 << bits_a_pass, to_bits(low), to_bits(high)
    passes = -(-(jnp.finfo(low.dtype).bits - 1) // bits_a_pass)

    def as_number(bits: Array) -> PerRow:
        return lax.bitcast_convert_type(bits, low.dtype)

    def advance(bracket: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        start, end = bracket
        stride, found = ((end - start - 1) >> bits_a_pass) + 1, start
        for way in range(1, ways):
            trial = jnp.minimum(start + way * stride, end)
            found = jnp.where(is_below(as_number(trial)) & (trial < end), trial, found)
        return (found, jnp.minimum(found + stride, end)), None

    (start, end), _ = lax.scan(advance, (start, end), length=passes)
    return as_number(start), as_number(end)


def in_lockstep(evaluate: Evaluate, r: PerRow) -> Piece:
    """Finds the piece with no decision that depends on more than one row."""
    zero = jnp.where(r < 0, r, 0)
    c, _ = narrow(lambda c: (c - r) + evaluate(c)[0] < 0, zero, r, _BITS_A_PASS)
    return Piece(c, *evaluate(c), evaluate(r)[0] == 0)


def descend(evaluate: Evaluate, r: PerRow, start: PerRow) -> tuple[Piece, Bool[Array, "1"]]:
    """The hybrid's Newton steps with no bracket, for one row that has its own loop.

    `start` is a guess above the root, and r for a point in the cone. Also returns whether
    the steps settled the row: they did unless ties crowd the root, or the guess was low.
    """
    eps = float(jnp.finfo(r.dtype).eps)
    State = tuple[Array, PerRow, PerRow, PerRow, PerRow]

    def is_above(c: PerRow, excess: PerRow) -> Bool[Array, "1"]:
        return ((c - r) + excess >= 0) & (c > 0) & (excess > 0)

    def advance(state: State) -> State:
        step, c, excess, weight, _ = state
        newton = (((c - r) + excess) + eps * r) / (1 + weight)
        c = jnp.maximum((c - newton) - eps * (c + newton), 0)
        return step + 1, c, *evaluate(c), weight

    excess, weight = evaluate(start)
    inside = (excess == 0) & (start == r)
    _, c, excess, weight, weight_above = lax.while_loop(
        lambda state: (state[0] < _NEWTON_STEPS) & is_above(state[1], state[2])[0],
        advance,
        (jnp.int32(0), start, excess, weight, jnp.full_like(r, -1)),
    )
    crossed_a_breakpoint = ((c - r) + excess < 0) & (weight != weight_above)
    return Piece(c, excess, weight, inside), ~(is_above(c, excess) | crossed_a_breakpoint)


class Stretch(NamedTuple):
    """The linear piece of g around a point c, when lower bounds make g jump."""

    moment: Array  # Σ a z over b <= c
    weight: Array  # Σ a² over b <= c
    start: Array  # the last breakpoint up to c, or 0
    end: Array  # the next one


def across_jumps(
    look: Callable[[PerRow], Stretch],
    r: PerRow,
    low: PerRow,
    high: PerRow,
    is_open: Bool[Array, "*batch 1"],
    largest: Callable[[PerRow], Scalar],
) -> tuple[PerRow, Bool[Array, "*batch 1"]]:
    """Where g crosses zero, clamped to `high`, and whether it does so inside a piece.

    A piece's *level* is the root of its line. Each pass moves an end of the bracket to a
    level or past a whole piece, so a crossing at a jump is met exactly.
    """
    eps = float(jnp.finfo(r.dtype).eps)
    State = tuple[Array, PerRow, PerRow, PerRow, Array]

    def advance(state: State) -> State:
        step, c, low, high, is_level = state
        is_open, (moment, weight, start, end) = c >= 0, look(c)
        share = 1 / (1 + weight)
        level = (r + moment) * share
        # Just past its start, so that the derivative counts that breakpoint's entry.
        nearest = jnp.minimum(jnp.maximum(level, start * (1 + eps)), end)
        is_root = jnp.abs(level - nearest) <= 2 * eps * (
            jnp.minimum(nearest, r) + r * share
        )
        rises = level > start
        new_high = jnp.minimum(high, jnp.where(is_root, nearest, jnp.maximum(level, start)))
        new_low = jnp.where(rises, nearest, low)
        halfway = lax.bitcast_convert_type(
            to_bits(new_low) + ((to_bits(new_high) - to_bits(new_low)) >> 1), r.dtype
        )
        guess = jnp.where(
            (level > new_low) & (level < new_high), level, (new_low + new_high) / 2
        )
        following = jnp.where((guess < new_high) & (step < _NEWTON_STEPS), guess, halfway)
        stays_open = is_open & ~is_root & (new_low < new_high)
        return (
            step + 1,
            jnp.where(stays_open, following, -1),
            new_low,
            jnp.where(is_open, new_high, high),
            (is_open & is_root) | is_level,
        )

    _, _, _, t, is_level = lax.while_loop(
        lambda state: (state[0] < step_cap(r.dtype)) & (largest(state[1]) >= 0),
        advance,
        (jnp.int32(0), jnp.where(is_open, low, -1), low, high, r < 0),
    )
    return t, is_level
