"""Newton steps that take a solution from within its tolerance to within rounding.

A tolerance leaves open whether a nearly active constraint is active, and the derivative
depends on that. Each step solves the problem on the active set that the point names.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base.shapes import Bool, Int, Scalar
from ._common import largest, select, while_loop
from ._constants import (
    KINK_GROWTH,
    LONGEST_STEP,
    PAST_KINK,
    POLISH_STEPS,
    SHORTEST_STEP,
    SLIGHT,
    STUCK,
)
from ._linear import Vector

# When full steps stall, one long step looks for a kink. The next stall is the last.
_FULL_STEPS, _LONG_STEP, _LAST_STEPS, _STUCK = range(4)


class Verdict(NamedTuple):
    error: Scalar
    passes: Bool[Array, ""]  # the root may be returned as the solution


class _State(NamedTuple):
    root: Vector
    residual: Vector
    best: Vector
    verdict: Verdict  # on the best
    steps: Int[Array, ""]
    phase: Int[Array, ""]
    goes_on: Bool[Array, ""]


class _Step(NamedTuple):
    length: Scalar
    residual: Vector


class _Bracket(NamedTuple):
    """Around a kink."""

    low: Scalar
    high: _Step
    trial: Scalar  # the next length
    is_open: Bool[Array, ""]


def _past_first_kink(
    residual_at: Callable[[Scalar], Vector], start: Vector, longest: Scalar
) -> _Step:
    """A step that ends just after the active set has changed, or else the longest.

    With too many active rows the direction moves only their multipliers. The first one
    that it takes through zero tells which row to drop. A step past the second would leave
    too few, so the kink is found by bisection.
    """
    grown = KINK_GROWTH * largest(start)
    allowed, bound = jnp.maximum(grown, SLIGHT), jnp.maximum(grown, PAST_KINK)

    def narrow(old: _Bracket) -> _Bracket:
        residual = residual_at(old.trial)
        is_past = (old.trial == longest) | ~(largest(residual) <= bound)
        low = jnp.where(is_past, old.low, old.trial)
        high = select(is_past, _Step(old.trial, residual), old.high)
        is_near = largest(high.residual) <= jnp.where(
            high.length == longest, allowed, 2 * bound
        )
        trial = (low + high.length) / 2
        has_room = (trial > jnp.maximum(low, SHORTEST_STEP)) & (trial < high.length)
        return _Bracket(low, high, trial, has_room & ~is_near)

    first = _Bracket(0 * longest, _Step(longest, start), longest, jnp.array(True))
    return while_loop(lambda bracket: bracket.is_open, narrow, first).high


def _keep_best(
    old: _State, root: Vector, verdict: Verdict, length: Scalar, enough: float
) -> tuple[Vector, Verdict]:
    """The root that the polish was given has passed already, or cannot."""
    is_better = verdict.error <= jnp.maximum(old.verdict.error / 2, enough)
    verdict = verdict._replace(passes=verdict.passes & (old.steps > 0))
    return select(is_better & (length <= 1), (root, verdict), (old.best, old.verdict))


def _next_phase(old: _State, root: Vector, step: _Step) -> Int[Array, ""]:
    """In a stall, the residual or the root stays where it is.

    Along a smoothed row the residual may fall slowly or even rise, but both move.
    """
    before, after = largest(old.residual), largest(step.residual)
    is_stuck = largest(step.residual - old.residual) <= STUCK * before
    moves = (root - old.root) / jnp.maximum(jnp.abs(root), 1)
    is_still = largest(moves) <= float(jnp.finfo(root.dtype).eps) ** 0.5
    stalled = (step.length == 1) & (2 * after >= before) & (after <= KINK_GROWTH * before)
    stalled &= is_stuck | is_still
    phase = jnp.where(stalled | (old.phase == _LONG_STEP), old.phase + 1, old.phase)
    return jnp.where(after > SLIGHT, _FULL_STEPS, phase)


def polish(
    residual: Callable[[Vector], Vector],
    solve: Callable[[Vector, Vector], Vector],
    judge: Callable[[Vector], Verdict],
    root: Vector,
    *,
    enough: float,
    is_wanted: Bool[Array, ""],
) -> tuple[Vector, Verdict]:
    """The best root found, and the verdict on it. Only a new one passes.

    `solve(root, rhs)` inverts the Jacobian. Errors below `enough` are rounding, and among
    them the later root counts as better.
    """

    def take_step(old: _State) -> tuple[Vector, _Step]:
        direction = -solve(old.root, jnp.where(old.goes_on, old.residual, 0))
        step = _past_first_kink(
            lambda length: residual(old.root + length * direction),
            jnp.where(old.steps == 0, jnp.inf, old.residual),
            jnp.where(
                old.phase == _LONG_STEP, LONGEST_STEP, jnp.ones_like(old.verdict.error)
            ),
        )
        return old.root + step.length * direction, step

    def advance(old: _State) -> _State:
        root, step = take_step(old)
        verdict = judge(root)
        best = _keep_best(old, root, verdict, step.length, enough)
        phase = _next_phase(old, root, step)
        can_improve = (verdict.error > enough) | (old.steps == 0)
        goes_on = can_improve & (phase != _STUCK) & (old.steps < POLISH_STEPS)
        return _State(root, step.residual, *best, old.steps + 1, phase, goes_on)

    # The first pass has no residual, and so only judges the root. That way each function is
    # compiled once.
    zero, unjudged = jnp.int32(0), Verdict(jnp.array(jnp.inf, root.dtype), jnp.array(False))
    start = _State(root, jnp.zeros_like(root), root, unjudged, zero, zero, is_wanted)
    end = while_loop(lambda state: state.goes_on, advance, start)
    return end.best, end.verdict
