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

_MAX_STEPS = 20
_MAX_STALLS = 3  # full steps that leave a slight residual about as it was
_GROWTH = 4  # of the residual, which shows that a step has changed the active set
_SLIGHT = 0.03  # a residual that the curve of a cone can cause as well
# After a stall a step may be longer than the full one, in search of a kink.
_SHRINK, _SHORTEST, _LONGEST = 1 / 2, 1e-15, 2.0**24  # of a step's length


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
    error_of: Callable[[Vector], Scalar],
    root: Vector,
    enough: Scalar | float,
    is_wanted: Bool[Array, ""],
) -> Vector:
    """The best root found. `solve(root, rhs)` inverts the Jacobian.

    Errors below `enough` are rounding, and among them the later root counts as better.
    """

    def advance(state: _State) -> _State:
        direction = -solve(state.root, jnp.where(state.goes_on, state.residual, 0))
        step = _past_first_kink(
            lambda length: residual(state.root + length * direction),
            state.residual,
            jnp.where(state.stalls == 1, _LONGEST, jnp.ones_like(state.least_error)),
        )
        root = state.root + step.length * direction
        error = error_of(root)
        is_better = (error <= jnp.maximum(state.least_error / 2, enough)) & (
            step.length <= 1
        )
        before, after = largest(state.residual), largest(step.residual)
        stalled = (step.length == 1) & (2 * after >= before) & (after <= _GROWTH * before)
        stalls = state.stalls + (stalled | (state.stalls == 1)).astype(jnp.int32)
        stalls = jnp.where(after > _SLIGHT, 0, stalls)
        goes_on = (error > enough) & (stalls < _MAX_STALLS) & (state.steps + 1 < _MAX_STEPS)
        return _State(
            root,
            step.residual,
            jnp.where(is_better, root, state.best),
            jnp.where(is_better, error, state.least_error),
            state.steps + 1,
            stalls,
            goes_on,
        )

    zero = jnp.int32(0)
    start = _State(root, residual(root), root, error_of(root), zero, zero, is_wanted)
    return while_loop(lambda state: state.goes_on, advance, start).best
