"""Picard's iteration, (18). It contracts if Σ|z| < ‖w‖, and may diverge otherwise."""

import jax.numpy as jnp
from jax import Array

from .equation import Equation, Outcome, State, iterate

_DEFAULT_STEPS = 1000


def picard(equation: Equation, max_steps: int | None) -> Outcome:
    eps = jnp.finfo(equation.r.dtype).eps

    def step(state: State) -> tuple[State, Array]:
        multiplier = equation.shortfall(state[0]) / equation.r
        settled = jnp.abs(multiplier - state[0]) <= 4 * eps * (1 + multiplier)
        return (multiplier,), settled

    zero = jnp.zeros_like(equation.r)
    cap = _DEFAULT_STEPS if max_steps is None else max_steps
    (multiplier,), steps, stopped = iterate(step, (zero,), zero, cap)
    return Outcome(multiplier, steps, stopped & equation.is_solved_by(multiplier))
