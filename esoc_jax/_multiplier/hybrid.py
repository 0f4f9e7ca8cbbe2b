"""The bisection/Newton hybrid that the projections use."""

import jax.numpy as jnp

from .._algorithms import search
from .equation import Equation, Outcome


def hybrid(equation: Equation, max_steps: int | None) -> Outcome:
    layout = equation.layout
    evaluate = layout.evaluator(equation.b, equation.weights)
    piece, steps, pending = search.hybrid(evaluate, equation.r, layout.largest, max_steps)
    done = pending < 0
    rest = piece.shortfall(equation.r) / (1 + piece.weight)
    # A row that ran out of steps reports the point it would have tried next.
    t = jnp.where(done, piece.c + rest, pending)
    s = jnp.where(done, piece.excess + piece.weight * rest, equation.r - pending)
    return Outcome(s / t, steps.astype(jnp.int32), done)
