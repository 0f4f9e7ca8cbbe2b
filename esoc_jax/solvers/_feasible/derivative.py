"""The derivative of the iteration's fixed point, by the same steps on its linearization."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._base.shapes import Int, Scalar
from .._common import quotient
from .columns import Columns, Flags, largest, lengths
from .extrapolation import History
from .iteration import Progress, Reduced
from .rounds import Budget, stepped


class _Search(NamedTuple):
    t: Columns
    next: Columns
    rounds: Int[Array, "1 members"]
    is_done: Flags
    history: History


def _solve(
    tolerance: Scalar, budget: Budget, change: Callable[[Columns], Columns], rhs: Columns
) -> Columns:
    """`change(t) = rhs`, where `change` is a linearized step or its transpose."""
    size = largest(rhs)
    unit = quotient(rhs, size)

    def miss_at(t: Columns) -> Columns:
        return change(t) - unit

    def advance(old: _Search) -> _Search:
        t = stepped(miss_at, old.next, budget.per_round - 1)
        miss = miss_at(t)
        proposal, history = old.history.propose(old.next, t + miss)
        is_done = ~(lengths(miss) > tolerance * lengths(unit))
        return _Search(t + miss, proposal, old.rounds + 1, is_done, history)

    def goes_on(state: _Search) -> Flags:
        return ~state.is_done & (state.rounds < budget.rounds)

    t = stepped(miss_at, jnp.zeros_like(rhs), budget.odd_steps)
    first = _Search(t, t, jnp.zeros(size.shape, jnp.int32), size == 0, History.start(t))
    return size * budget.run(advance, goes_on, first).t


def with_derivative(
    problem: Reduced, found: Progress, tolerance: Scalar, budget: Budget
) -> Columns:
    """t, which then follows h."""
    solve = partial(_solve, tolerance, budget)

    def invert(change: Callable[[Columns], Columns], rhs: Columns) -> Columns:
        return lax.custom_linear_solve(change, rhs, solve, solve)

    change = partial(problem.change, rho=found.rho)
    return lax.custom_root(change, found.t, lambda _, t: t, invert)
