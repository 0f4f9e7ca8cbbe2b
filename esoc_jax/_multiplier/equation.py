"""The paper's equation (1), and a loop for the methods that iterate on it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._algorithms.layout import Layout
from .._base.numerics import row_sum

State = tuple[Array, ...]  # of a method, for each row
_Carry = tuple[Array, State, Array, Array]


class Equation(NamedTuple):
    """ψ(λ) = λ r - Σ weight ((1 + λ) b - r)⁻ = 0, with b = z / a and weight = a².

    Rows outside case 3 are replaced by a harmless one. Per-row arrays keep their axis.
    """

    b: Array
    weights: Array
    r: Array
    layout: Layout

    def active(self, multiplier: Array) -> Array:
        return (1 + multiplier) * self.b < self.r

    def shortfall(self, multiplier: Array) -> Array:
        """The right-hand side of (1)."""
        gaps = self.weights * ((self.r - self.b) - multiplier * self.b)
        return row_sum(jnp.maximum(gaps, 0))

    def solve_with(self, active: Array) -> Array:
        """The root if these entries are the active ones: the step (16)."""
        weights = jnp.where(active, self.weights, 0)
        return row_sum(weights * (self.r - self.b)) / (self.r + row_sum(weights * self.b))

    def is_solved_by(self, multiplier: Array) -> Array:
        """Whether g changes sign within 8 eps r of t = r / (1 + λ)."""

        def g(t: Array) -> Array:
            return (t - self.r) + row_sum(self.weights * jnp.maximum(t - self.b, 0))

        t, margin = self.r / (1 + multiplier), 8 * jnp.finfo(self.r.dtype).eps * self.r
        return (g(t - margin) <= 0) & (g(t + margin) >= 0)


class Outcome(NamedTuple):
    multiplier: Array
    steps: Array
    converged: Array


def iterate(
    step: Callable[[State], tuple[State, Array]], start: State, like: Array, max_steps: int
) -> tuple[State, Array, Array]:
    """Repeats `state, stop = step(state)`, a row resting once it stops.

    Also returns the steps, and who stopped.
    """

    def advance(carry: _Carry) -> _Carry:
        count, state, steps, stopped = carry
        following, stop = step(state)
        state = tuple(
            jnp.where(stopped, old, new) for old, new in zip(state, following, strict=True)
        )
        return count + 1, state, jnp.where(stopped, steps, steps + 1), stopped | stop

    steps = jnp.zeros_like(like, dtype=jnp.int32)
    return lax.while_loop(
        lambda carry: (carry[0] < max_steps) & ~jnp.all(carry[3]),
        advance,
        (jnp.int32(0), start, steps, steps > 0),
    )[1:]
