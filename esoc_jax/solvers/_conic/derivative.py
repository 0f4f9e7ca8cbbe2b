"""The optimality conditions as a system that `with_derivatives` can differentiate."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.shapes import Bool, Scalar
from . import methods
from .conditions import Conditions
from .matrices import Matrix, Operator, Vector, multiply
from .problem import Iterate


class Optimality(Conditions):
    request: methods.Request
    solved: Bool[Array, ""]

    def _times(
        self, matrix: Matrix | None, x: Vector, *, transpose: bool = False
    ) -> Vector:
        """With a mask on either side, a failed problem's NaNs reach no derivative."""
        product = multiply(matrix, jnp.where(self.solved, x, 0), transpose=transpose)
        return jnp.where(self.solved, product, 0)

    def unmasked(self, masked: "Optimality", whole: "Optimality") -> "Optimality":
        P, A = (
            getattr((masked if isinstance(matrix, Operator) else whole).problem, name)
            for name, matrix in [("P", self.problem.P), ("A", self.problem.A)]
        )
        return replace(masked, problem=replace(masked.problem, P=P, A=A))

    def outputs(self, root: Vector) -> tuple[Iterate, Scalar | None]:
        """A smoothed point does not minimize the objective, which is then an output too."""
        x, y, s = point = self.point(root)
        objective = self._objective(point) if self.problem.relaxation.is_smoothed else None
        return Iterate(x, y, jnp.where(self.problem.masked, jnp.inf, s)), objective

    def _objective(self, point: Iterate) -> Scalar:
        problem, x = self.problem, point.x
        price = problem.relaxation.price(problem.cone, point.s)
        return x @ (self._times(problem.P, x) / 2 + problem.c) + price

    def lagrangian(self, point: Iterate, root: Vector) -> Scalar:
        """Its derivative in the data, with the point held still, is the optimum's."""
        problem, (x, y, held) = self.problem, point
        b = jnp.where(problem.masked, 0, problem.b)
        # The slack follows the cone's boundary, which moves with the slopes.
        s = self.point(root).s if jax.tree.leaves(problem.cone) else 0
        s = jnp.where(problem.relaxation.is_soft, held, s)
        return self._objective(point) + y @ (self._times(problem.A, x) + s - b)

    def polished(self, root: Vector, solved: Bool[Array, ""]) -> Vector:
        return methods.polished(self.request, self.problem, self.scaling, root, solved)

    def solve(self, root: Vector, rhs: Vector, *, transpose: bool) -> Vector:
        return methods.invert(
            self.request, self.problem, self.scaling, root, rhs, transpose=transpose
        )
