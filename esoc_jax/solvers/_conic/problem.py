"""A conic problem, and the state of an attempt at it."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._base.shapes import Bool, Float, Int, Scalar
from ...cones import Cone
from .._constants import NO_BOUND
from .matrices import Matrix, Operator, Sparse, Vector, is_dense, multiply
from .relaxation import Relaxation, Splitter

_NEAR_LIMIT = 0.999


class Problem(eqx.Module):
    """Minimize ½ x'Px + c'x with s = b - Ax in the cone. P is symmetric, or None."""

    P: Matrix | None
    c: Float[Array, " n"]
    A: Matrix
    b: Float[Array, " m"]
    cone: Cone
    masked: Bool[Array, " m"]  # the user's b is +inf here
    relaxation: Relaxation = Relaxation()
    added: int = eqx.field(static=True, default=0)  # the last variables are not the user's

    # These two also hold for the types of a batch of problems.
    @property
    def n(self) -> int:
        return self.c.shape[-1]

    @property
    def m(self) -> int:
        return self.b.shape[-1]

    @property
    def is_dense(self) -> bool:
        return is_dense(self.A) and is_dense(self.P)

    @property
    def has_operator(self) -> bool:
        return isinstance(self.A, Operator) or isinstance(self.P, Operator)

    @property
    def splitter(self) -> Splitter:
        return Splitter(self.cone, self.relaxation)

    def densified(self) -> "Problem":
        return jax.tree.map(
            lambda a: a.todense() if isinstance(a, Sparse) else a,
            self,
            is_leaf=lambda a: isinstance(a, Sparse),
        )

    def with_finite_bounds(self) -> "Problem":
        """A huge number takes the place of each mask."""
        loosest = jnp.max(self.b, initial=NO_BOUND, where=~self.masked)
        return replace(self, b=jnp.where(self.masked, loosest, self.b))

    @property
    def arrays(self) -> tuple[Float[Array, "n n"] | None, Float[Array, "m n"]]:
        """P and A, of a problem that is dense."""
        return None if self.P is None else jnp.asarray(self.P), jnp.asarray(self.A)

    def objective(self, x: Vector) -> Scalar:
        return x @ (multiply(self.P, x) / 2 + self.c)

    def violations(self, start: "Iterate") -> Vector:
        """A guess at e, from a solution whose s is b - Ax + e."""
        limits = self.relaxation.limits
        assert limits is not None
        is_violated = (limits > 0) & (jnp.abs(start.y) >= _NEAR_LIMIT * limits)
        e = start.s - self.b + multiply(self.A, start.x)
        return jnp.where(is_violated & (e * start.y > 0), e, 0)


class Iterate(NamedTuple):
    """s is in the cone, y is in its dual, and they are orthogonal, unless relaxed."""

    x: Float[Array, " n"]
    y: Float[Array, " m"]
    s: Float[Array, " m"]

    @classmethod
    def zeros(cls, problem: Problem) -> "Iterate":
        return cls(*map(jnp.zeros_like, (problem.c, problem.b, problem.b)))


class Progress(NamedTuple):
    point: Iterate
    status: Int[Array, ""]
    steps: Int[Array, ""]
