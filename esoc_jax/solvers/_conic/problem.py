"""A conic problem and its optimality conditions."""

from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jax import Array

from ...cones import Cone

Matrix: TypeAlias = Array | lx.AbstractLinearOperator


def is_dense(matrix: Any) -> bool:
    return not isinstance(matrix, lx.AbstractLinearOperator)


def multiply(matrix: Matrix | None, x: Array) -> Array:
    if matrix is None:
        return jnp.zeros_like(x)
    if isinstance(matrix, lx.AbstractLinearOperator):
        return matrix.mv(x)
    return matrix @ x


def multiply_transpose(matrix: Matrix, y: Array) -> Array:
    if isinstance(matrix, lx.AbstractLinearOperator):
        return matrix.transpose().mv(y)
    return y @ matrix


class Problem(eqx.Module):
    """Minimize ½ x'Px + c'x with s = b - Ax in the cone. P is symmetric, or None."""

    P: Matrix | None
    c: Array
    A: Matrix
    b: Array
    cone: Cone

    @property
    def is_dense(self) -> bool:
        return is_dense(self.A) and is_dense(self.P)


class Optimality(eqx.Module):
    """The optimality conditions in the unknown [x, v], whose Moreau parts are s and y.

    Unknowns and equations are scaled by the roots of the weights, which are constants.
    """

    problem: Problem
    column_weights: Array
    row_weights: Array

    def units(self) -> Array:
        weights = jnp.concatenate([self.column_weights, self.row_weights])
        return jax.lax.rsqrt(weights)

    def unpack(self, root: Array) -> tuple[Array, Array, Array]:
        (x, v), (columns, rows) = (
            jnp.split(a, [self.problem.c.size]) for a in (root, 1 / self.units())
        )
        s = self.problem.cone._rescaled(rows).project(v)
        return x / columns, rows * (s - v), s / rows

    def residual(self, root: Array) -> Array:
        problem, (x, y, s) = self.problem, self.unpack(root)
        dual = multiply(problem.P, x) + problem.c + multiply_transpose(problem.A, y)
        primal = multiply(problem.A, x) + s - problem.b
        return jnp.concatenate([dual, self.row_weights * primal]) * self.units()

    def outputs(self, root: Array) -> tuple[Array, Array, Array, Array]:
        x, y, s = self.unpack(root)
        return x, y, s, x @ (multiply(self.problem.P, x) / 2 + self.problem.c)
