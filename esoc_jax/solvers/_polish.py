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
from ._linear import Vector

MAX_STEPS = 20
_MAX_STALLS = 3  # full steps that leave a slight residual about as it was
_GROWTH = 4  # of the residual, which shows that a step has changed the active set
_SLIGHT = 0.03  # a residual that the curve of a cone can cause as well
# After a stall a step may be longer than the full one, in search of a kink.
_SHRINK, _SHORTEST, _LONGEST = 1 / 2, 1e-15, 2.0**24  # of a step's length


class Verdict(NamedTuple):
    error: Scalar
    passes: Bool[Array, ""]  # the root may be returned as the solution


class _State(NamedTuple):
    root: Vector
    residual: Vector
    best: Vector
    verdict: Verdict  # on the best
    steps: Int[Array, ""]
    stalls: Int[Array, ""]
    goes_on: Bool[Array, ""]


class _Step(NamedTuple):
    length: Scalar
    residual: Vector


def _past_first_kink(
    residual_at: Callable[[Scalar], Vector], start: Vector, longest: Scalar
) -> _Step:
    """A step that ends just after the active set has changed, or else the longest.

    With too many active rows the direction moves only their multipliers. The first one
    that it takes through zero tells which row to drop.
    """
    bound = jnp.maximum(_GROWTH * largest(start), _SLIGHT)

    def shorten(state: tuple[Scalar, _Step, Array]) -> tuple[Scalar, _Step, Array]:
        length, step, _ = state
        residual = residual_at(length)
        is_past = ~(largest(residual) <= bound)
        step = select(is_past | (length == longest), _Step(length, residual), step)
        return length * _SHRINK, step, is_past & (length > _SHORTEST)

    first = longest, _Step(longest, start), jnp.array(True)
    return while_loop(lambda state: state[2], shorten, first)[1]


def polish(
    residual: Callable[[Vector], Vector],
    solve: Callable[[Vector, Vector], Vector],
    judge: Callable[[Vector], Verdict],
    root: Vector,
    enough: float,
    is_wanted: Bool[Array, ""],
    max_steps: Int[Array, ""] | int = MAX_STEPS,
) -> tuple[Vector, Bool[Array, ""]]:
    """The best root found, and whether it is a new one that passes.

    `solve(root, rhs)` inverts the Jacobian. Errors below `enough` are rounding, and among
    them the later root counts as better.
    """

    def advance(old: _State) -> _State:
        direction = -solve(old.root, jnp.where(old.goes_on, old.residual, 0))
        step = _past_first_kink(
            lambda length: residual(old.root + length * direction),
            jnp.where(old.steps == 0, jnp.inf, old.residual),
            jnp.where(old.stalls == 1, _LONGEST, jnp.ones_like(old.verdict.error)),
        )
        root = old.root + step.length * direction
        verdict, is_new = judge(root), old.steps > 0
        is_better = verdict.error <= jnp.maximum(old.verdict.error / 2, enough)
        best = select(
            is_better & (step.length <= 1),
            (root, verdict._replace(passes=verdict.passes & is_new)),
            (old.best, old.verdict),
        )
        before, after = largest(old.residual), largest(step.residual)
        stalled = (step.length == 1) & (2 * after >= before) & (after <= _GROWTH * before)
        stalls = old.stalls + (stalled | (old.stalls == 1)).astype(jnp.int32)
        stalls = jnp.where(after > _SLIGHT, 0, stalls)
        goes_on = (verdict.error > enough) | ~is_new
        goes_on &= (stalls < _MAX_STALLS) & (old.steps < max_steps)
        return _State(root, step.residual, *best, old.steps + 1, stalls, goes_on)

    # The first pass has no residual, and so only judges the root. That way each function is
    # compiled once.
    zero, unjudged = jnp.int32(0), Verdict(jnp.array(jnp.inf, root.dtype), jnp.array(False))
    start = _State(root, jnp.zeros_like(root), root, unjudged, zero, zero, is_wanted)
    end = while_loop(lambda state: state.goes_on, advance, start)
    return end.best, end.verdict.passes
