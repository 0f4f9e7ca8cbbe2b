"""A complementarity problem as the equation x = P_K(x - γ F(x))."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...cones import Cone
from .._common import largest

# Up to this dimension Jacobians are formed and factorized; past it they are only applied.
MAX_DENSE_DIM = 2048


class NaturalResidual(eqx.Module):
    fn: Any
    args: Any
    cone: Cone
    gain: Array  # γ, which gives F the units of x
    size: Array  # of γ F(0), or 0 if that says nothing

    @classmethod
    def scaled_at(cls, fn: Any, args: Any, cone: Cone, x: Array) -> "NaturalResidual":
        probe = jax.random.normal(jax.random.key(0), x.shape, x.dtype)
        change = jax.jvp(lambda x: fn(x, args), (x,), (probe,))[1]
        gain = largest(probe) / largest(change)
        gain = jnp.where((gain > 0) & (gain < jnp.inf), gain, 1)
        size = gain * largest(fn(jnp.zeros_like(x), args))
        gain, size = jax.lax.stop_gradient((gain, jnp.where(size < jnp.inf, size, 0)))
        return cls(fn, args, cone, gain, size)

    def outputs(self, x: Array) -> Array:
        return self.fn(x, self.args)

    def trial(self, x: Array) -> Array:
        """The point to be projected."""
        return x - self.gain * self.outputs(x)

    def residual(self, x: Array) -> Array:
        return x - self.cone.project(self.trial(x))

    def is_solved_near(self, x: Array, tolerance: Array) -> Array:
        """Whether the projection of x solves the problem."""
        x = self.cone.project(x)
        eps = float(jnp.finfo(x.dtype).eps)
        size = jnp.where(self.size > 0, self.size, 1)
        allowed = tolerance * jnp.where(self.size > 0, jnp.minimum(size, largest(x)), 1)
        allowed += 4 * eps * largest(self.trial(x))
        # Where x has run far from the data, a small residual is only rounding.
        in_range = largest(x) <= size / eps**0.5
        return (largest(self.residual(x)) <= allowed) & in_range & (allowed < jnp.inf)
