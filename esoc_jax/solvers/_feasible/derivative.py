"""The derivative of the iteration's fixed point, from its linearization.

The same steps are quickest on most problems. But they take 1 / θ² where two active rows
meet at an angle θ, so conjugate gradients finish what they leave.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._base.shapes import Int, Scalar
from .._common import quotient, select, while_loop
from .._constants import SOLVE_ROUNDING
from .._linear import transposed
from .columns import Columns, Flags, PerMember, dots, largest, lengths
from .extrapolation import History
from .iteration import Progress, Reduced
from .rounds import Budget, stepped

Change = Callable[[Columns], Columns]  # a linearized step, or its transpose
_MOST_PLAIN_STEPS = 256
# Of conjugate gradients. A warm start shortens the forward steps, and not these.
_LEAST_ALLOWED = 4000


class _Search(NamedTuple):
    t: Columns
    next: Columns
    rounds: Int[Array, "1 members"]
    is_done: Flags
    history: History


class _Descent(NamedTuple):
    t: Columns
    miss: Columns
    direction: Columns
    steepness: PerMember  # the squared length of the last gradient
    is_done: Flags


def _by_steps(change: Change, rhs: Columns, tolerance: Scalar, budget: Budget) -> _Search:
    def miss_at(t: Columns) -> Columns:
        return change(t) - rhs

    def advance(old: _Search) -> _Search:
        t = stepped(miss_at, old.next, budget.per_round - 1)
        miss = miss_at(t)
        proposal, history = old.history.propose(old.next, t + miss)
        is_done = ~(lengths(miss) > tolerance * lengths(rhs))
        return _Search(t + miss, proposal, old.rounds + 1, is_done, history)

    def goes_on(state: _Search) -> Flags:
        return ~state.is_done & (state.rounds < budget.rounds)

    t, is_zero = stepped(miss_at, jnp.zeros_like(rhs), budget.odd_steps), largest(rhs) == 0
    first = _Search(t, t, jnp.zeros(is_zero.shape, jnp.int32), is_zero, History.start(t))
    return budget.run(advance, goes_on, first)


def _finished(
    change: Change, rhs: Columns, tolerance: Scalar, t: Columns, is_done: Flags, most: int
) -> Columns:
    """By least squares, as active rows that repeat may leave no solution. Or else NaN."""
    noise = SOLVE_ROUNDING * float(jnp.finfo(rhs.dtype).eps)

    def advance(state: tuple[Int[Array, ""], _Descent]) -> tuple[Int[Array, ""], _Descent]:
        count, old = state
        downhill = transposed(change)(old.miss)
        steepness, left = dots(downhill, downhill), lengths(old.miss)
        direction = downhill + quotient(steepness, old.steepness) * old.direction
        image = change(direction)
        length = quotient(steepness, dots(image, image))
        t, miss = old.t + length * direction, old.miss - length * image
        is_done = old.is_done | ~(left > jnp.maximum(tolerance, noise) * lengths(rhs))
        is_done |= jnp.sqrt(steepness) <= noise * left
        new = _Descent(t, miss, direction, steepness, is_done)
        return count + 1, select(is_done, old._replace(is_done=is_done), new)

    first = _Descent(t, rhs - change(t), jnp.zeros_like(t), 0 * largest(t), is_done)
    _, last = while_loop(
        lambda state: (state[0] < most) & ~state[1].is_done.all(),
        advance,
        (jnp.int32(0), first),
    )
    return jnp.where(last.is_done, last.t, jnp.nan)


def _solve(
    tolerance: Scalar, budget: Budget, passes: Flags, change: Change, rhs: Columns
) -> Columns:
    """`change(t) = rhs`."""
    size = largest(rhs)
    unit = quotient(rhs, size)
    if budget.is_exact:
        return size * _by_steps(change, unit, tolerance, budget).t
    plain = budget._replace(steps=min(budget.steps, _MOST_PLAIN_STEPS))
    found, most = (
        _by_steps(change, unit, tolerance, plain),
        max(budget.steps, _LEAST_ALLOWED),
    )
    return size * _finished(change, unit, tolerance, found.t, found.is_done | ~passes, most)


def with_derivative(
    problem: Reduced, found: Progress, tolerance: Scalar, budget: Budget
) -> Columns:
    """t, which then follows h."""
    solve = partial(_solve, tolerance, budget, found.passes)

    def invert(change: Change, rhs: Columns) -> Columns:
        return lax.custom_linear_solve(change, rhs, solve, solve)

    change = partial(problem.change, rho=found.rho)
    return lax.custom_root(change, found.t, lambda _, t: t, invert)
