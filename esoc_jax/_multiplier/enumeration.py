"""The search of all 2^p sign patterns, from the paper's final remarks."""

import jax.numpy as jnp
from jax import Array, lax

from .equation import Equation, Outcome

MAX_P = 16


def enumerate_signs(equation: Equation, max_steps: int | None) -> Outcome:
    """Every pattern's t is an upper bound, so the consistent one has the largest λ.

    Comparing them, unlike checking signs, cannot be fooled by rounding at a tie.
    """
    p = equation.b.shape[-1]
    bits = jnp.expand_dims(jnp.arange(p, dtype=jnp.int32), range(equation.b.ndim - 1))

    def try_pattern(pattern: Array, best: Array) -> Array:
        multiplier = equation.solve_with((pattern >> bits) & 1 == 1)
        return jnp.where(multiplier > best, multiplier, best)

    count = 2**p if max_steps is None else min(2**p, max_steps)
    multiplier = lax.fori_loop(
        jnp.int32(0), jnp.int32(count), try_pattern, jnp.zeros_like(equation.r)
    )
    steps = jnp.full_like(multiplier, count, dtype=jnp.int32)
    return Outcome(multiplier, steps, (count == 2**p) & equation.is_solved_by(multiplier))
