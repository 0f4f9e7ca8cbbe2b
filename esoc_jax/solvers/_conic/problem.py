"""A conic problem, and the state of an attempt at it."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._base.shapes import Bool, Float, Int, Scalar
from ...cones import Cone
from .matrices import Matrix, Vector, is_dense, multiply


class Problem(eqx.Module):
    """Minimize ½ x'Px + c'x with s = b - Ax in the cone. P is symmetric, or None."""

    P: Matrix | None
    c: Float[Array, " n"]
    A: Matrix
    b: Float[Array, " m"]
    cone: Cone
    masked: Bool[Array, " m"]  # b was +inf here; the solver puts a huge number in its place

    @property
    def is_dense(self) -> bool:
        return is_dense(self.A) and is_dense(self.P)

    @property
    def arrays(self) -> tuple[Float[Array, "n n"] | None, Float[Array, "m n"]]:
        """P and A, of a problem that is dense."""
        return None if self.P is None else jnp.asarray(self.P), jnp.asarray(self.A)

    def objective(self, x: Vector) -> Scalar:
        return x @ (multiply(self.P, x) / 2 + self.c)


class Iterate(NamedTuple):
    """s is in the cone, y is in its dual, and they are orthogonal."""

    x: Float[Array, " n"]
    y: Float[Array, " m"]
    s: Float[Array, " m"]


class Progress(NamedTuple):
    point: Iterate
    status: Int[Array, ""]
    steps: Int[Array, ""]
