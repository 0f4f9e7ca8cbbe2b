"""The paper's semi-smooth Newton method, (16)."""

import jax.numpy as jnp
from jax import Array

from .equation import Equation, Outcome, State, iterate


def newton(equation: Equation, max_steps: int | None) -> Outcome:
    """From λ = 0 the iterates rise, and stop when the active set repeats."""

    def step(state: State) -> tuple[State, Array]:
        (active,) = state[1:]
        multiplier = equation.solve_with(active)
        # The set only shrinks in exact arithmetic; holding it to that rules out cycles.
        following = active & equation.active(multiplier)
        repeats = jnp.all(following == active, axis=-1, keepdims=True)
        # With many ties, rounding can drop an entry that belongs: never step back.
        return (jnp.maximum(multiplier, state[0]), following), repeats

    zero = jnp.zeros_like(equation.r)
    cap = equation.b.shape[-1] + 1 if max_steps is None else max_steps
    (multiplier, _), steps, stopped = iterate(
        step, (zero, equation.active(zero)), zero, cap
    )
    return Outcome(multiplier, steps, stopped & equation.is_solved_by(multiplier))
