"""Newton steps that take a solution from within its tolerance to within rounding.

A tolerance leaves open whether a nearly active constraint is active, and the derivative
depends on that. Each step solves the problem on the active set that the point names.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._base.shapes import Bool, Int, Scalar
from ._common import largest
from ._linear import Vector

_MAX_STEPS = 12
_MAX_STALLS = 2  # full steps that fail to halve the residual
_GROWTH = 4  # of the residual, which shows that a step has changed the active set
_SHRINK, _SHORTEST = 1 / 4, 1e-15  # of a step's length


class _State(NamedTuple):
    root: Vector
    residual: Vector
    best: Vector
    least_error: Scalar
    steps: Int[Array, ""]
    stalls: Int[Array, ""]
    goes_on: Bool[Array, ""]


class _Step(NamedTuple):
    length: Scalar
    residual: Vector


def _past_first_kink(residual_at: Callable[[Scalar], Vector], start: Vector) -> _Step:
    """The full step, or a step that ends just after the active set has changed.

    With too many active rows the direction is huge. Only the first multiplier that it
    takes through zero tells which row to drop.
    """

    def shorten(state: tuple[Scalar, _Step, Array]) -> tuple[Scalar, _Step, Array]:
        length, step, _ = state
        residual = residual_at(length)
        is_past = ~(largest(residual) <= _GROWTH * largest(start))
        takes = is_past | (length == 1)
        step = _Step(
            jnp.where(takes, length, step.length), jnp.where(takes, residual, step.residual)
        )
        return length * _SHRINK, step, is_past & (length > _SHORTEST)

    one = jnp.ones((), start.dtype)
    return lax.while_loop(
        lambda state: state[2], shorten, (one, _Step(one, start), jnp.array(True))
    )[1]


def polish(
    residual: Callable[[Vector], Vector],
    solve: Callable[[Vector, Vector], Vector],
    error_of: Callable[[Vector], Scalar],
    root: Vector,
    error: Scalar,
    enough: Scalar | float,
    is_wanted: Bool[Array, ""],
) -> tuple[Vector, Bool[Array, ""]]:
    """The best root found, and whether it is new. `solve(root, rhs)` inverts the Jacobian.

    Errors below `enough` are rounding, and among them the later root counts as better.
    """

    def advance(state: _State) -> _State:
        direction = -solve(state.root, jnp.where(state.goes_on, state.residual, 0))
        step = _past_first_kink(
            lambda length: residual(state.root + length * direction), state.residual
        )
        root = state.root + step.length * direction
        error = error_of(root)
        is_better = error <= jnp.maximum(state.least_error, enough)
        stalled = (step.length == 1) & (
            2 * largest(step.residual) >= largest(state.residual)
        )
        stalls = state.stalls + stalled.astype(jnp.int32)
        return _State(
            root,
            step.residual,
            jnp.where(is_better, root, state.best),
            jnp.where(is_better, error, state.least_error),
            state.steps + 1,
            stalls,
            (error > enough) & (stalls < _MAX_STALLS) & (state.steps + 1 < _MAX_STEPS),
        )

    zero = jnp.int32(0)
    start = _State(root, residual(root), root, error, zero, zero, is_wanted)
    best = lax.while_loop(lambda state: state.goes_on, advance, start).best
    return best, is_wanted & jnp.any(best != root)
