"""Sorting, as in the usual projection onto the simplex."""

import jax.numpy as jnp
from jax import lax

from .equation import Equation, Outcome


def sort(equation: Equation, max_steps: int | None) -> Outcome:
    """The active set is a prefix of the sorted entries: the one with the least t."""
    del max_steps  # there is one step
    b, weights = lax.sort((equation.b, equation.weights), num_keys=1)
    t = (equation.r + jnp.cumsum(weights * b, axis=-1)) / (1 + jnp.cumsum(weights, axis=-1))
    gaps = jnp.cumsum(weights * (equation.r - b), axis=-1) / (
        1 + jnp.cumsum(weights, axis=-1)
    )
    multiplier = jnp.max(gaps / t, axis=-1, keepdims=True)
    steps = jnp.ones_like(multiplier, dtype=jnp.int32)
    return Outcome(multiplier, steps, equation.is_solved_by(multiplier))
