"""The paper's bisection, (19)-(20), from a bracket that always holds the root."""

import jax.numpy as jnp
from jax import Array

from .._base.numerics import row_sum
from .equation import Equation, Outcome, State, iterate


def bisection(equation: Equation, max_steps: int | None) -> Outcome:
    b, weights, r, _ = equation
    info = jnp.finfo(r.dtype)

    def step(state: State) -> tuple[State, Array]:
        low, high = state
        middle = low + (high - low) / 2
        below = middle * r < equation.shortfall(middle)
        low, high = jnp.where(below, middle, low), jnp.where(below, high, middle)
        return (low, high), high - low <= info.eps * jnp.maximum(high, info.eps)

    # The paper's own bound fails when z has negative entries. This one follows from
    # ((1 + λ) b - r)⁻ <= (1 + λ) b⁻ + r.
    deficit = row_sum(weights * jnp.maximum(-b, 0))
    bound = (deficit + row_sum(weights) * r) / jnp.maximum(r - deficit, info.eps * r / 4)
    cap = 2 * info.maxexp if max_steps is None else max_steps
    (low, high), steps, stopped = iterate(step, (jnp.zeros_like(r), bound), r, cap)
    multiplier = low + (high - low) / 2
    return Outcome(multiplier, steps, stopped & equation.is_solved_by(multiplier))
