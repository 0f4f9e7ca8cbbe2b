"""Finds where g crosses zero when lower bounds make it jump. So does `jumps.h` in C++.

Only the sign of g at the very point that is tried moves the bracket past a breakpoint. A
line's root, however accurate, cannot tell on which side of one the crossing lies: an ulp
along a steep piece may be a long way along the flat piece before it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._base.shapes import Bool, PerRow, Scalar
from ..search import NEWTON_STEPS, halfway, step_cap

_DOUBT = 256  # in eps: more than rounding can add to a sum of positive terms


class Stretch(NamedTuple):
    """The linear piece of g around a point c."""

    excess: Array  # Σ a (a c - z) over b <= c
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

    A piece's *level* is the root of its line. A pass accepts the level, moves an end of the
    bracket past the whole piece, or comes closer. So a crossing at a jump is met exactly.
    """
    eps = float(jnp.finfo(r.dtype).eps)
    State = tuple[Array, PerRow, PerRow, PerRow, Array]

    def advance(state: State) -> State:
        step, c, low, high, is_level = state
        is_open, (excess, weight, start, end) = c >= 0, look(c)
        share = 1 / (1 + weight)
        drop, noise = ((c - r) + excess) * share, 2 * eps * r * share
        level = c - drop
        is_after = level > end * (1 + 2 * eps) + noise
        is_before = drop * (1 - _DOUBT * eps) > (c - start) + noise
        is_root = ~is_after & (drop <= (c - start) / 2 + noise)
        # Just past its start, so that the derivative counts that breakpoint's entry.
        nearest = jnp.minimum(jnp.maximum(level, start * (1 + eps)), end)
        ceiling = jnp.where(is_after, level, jnp.where(is_before, start, c))
        new_high = jnp.minimum(high, jnp.where(is_root, nearest, ceiling))
        new_low = jnp.where(is_after, end, low)

        guess = jnp.where(is_before, level, jnp.maximum(level, start))
        is_useful = ~is_after & (guess >= new_low) & (guess < new_high)
        guess = jnp.where(is_useful, guess, (new_low + new_high) / 2)
        is_quick = (guess < new_high) & (step < NEWTON_STEPS)
        following = jnp.where(is_quick, guess, halfway(new_low, new_high))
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
