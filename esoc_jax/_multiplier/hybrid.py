"""The bisection/Newton hybrid that the projections use."""

import jax.numpy as jnp

from .._algorithms.rows import Layout
from .equation import Equation, Outcome


def hybrid(equation: Equation, max_steps: int | None) -> Outcome:
    piece, steps, pending = Layout().hybrid(*equation, max_steps)
    done = pending < 0
    rest = piece.shortfall(equation.r) / (1 + piece.weight)
    # A row that ran out of steps reports the point it would have tried next.
    t = jnp.where(done, piece.c + rest, pending)
    s = jnp.where(done, piece.excess + piece.weight * rest, equation.r - pending)
    return Outcome(s / t, steps.astype(jnp.int32), done)
