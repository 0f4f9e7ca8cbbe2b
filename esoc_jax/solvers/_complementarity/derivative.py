"""The equation x = P_K(x - γ F(x)), from which a solution gets its derivatives."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._base.shapes import Bool
from .._common import T, largest, quotient
from .._linear import solve_dense, solve_matrix_free, transposed
from .._polish import Verdict, polish
from .problem import Problem, Vector


class NaturalResidual(eqx.Module):
    problem: Problem
    gamma: Vector

    def outputs(self, x: Vector) -> tuple[Vector, Vector]:
        return x, self.problem.fn(x)

    def trial(self, x: Vector) -> Vector:
        """The point to be projected."""
        return x - self.gamma * self.problem.fn(x)

    def residual(self, x: Vector) -> Vector:
        """Moreau's decomposition gives two formulas. Each entry takes the more exact."""
        cone, value = self.problem.cone, self.gamma * self.problem.fn(x)
        return jnp.where(
            jnp.abs(x) < jnp.abs(value),
            x - cone._nearest(x - value),
            value - cone._nearest_in_dual(value - x),
        )

    def unmasked(self, masked: T, _: T) -> T:
        return masked

    def polished(self, x: Vector, solved: Bool[Array, ""]) -> Vector:
        self.problem.require_derivative("a derivative of the solution")
        return _polish(self, x, solved)

    def solve(self, x: Vector, rhs: Vector, *, transpose: bool) -> Vector:
        return _solve(self, x, rhs, transpose=transpose, is_derivative=True)


@eqx.filter_jit
def _solve(
    system: NaturalResidual, x: Vector, rhs: Vector, *, transpose: bool, is_derivative: bool
) -> Vector:
    """The Jacobian is I - D + D γ F', where D is the projection's."""
    problem = system.problem
    if not problem.is_dense(x):
        _, apply = jax.linearize(system.residual, x)
        return solve_matrix_free(transposed(apply) if transpose else apply, rhs)
    matrix = (jax.jacfwd if problem.has_tangents else jax.jacrev)(system.residual)(x)
    regularizer = jax.jacfwd(problem.cone.project)(system.trial(x))
    return solve_dense(
        matrix,
        regularizer,
        rhs,
        transpose=transpose,
        data_dtype=x.dtype,
        is_derivative=is_derivative,
    )


@eqx.filter_jit
def _polish(system: NaturalResidual, x: Vector, solved: Bool[Array, ""]) -> Vector:
    eps = float(jnp.finfo(x.dtype).eps)

    def judge(x: Vector) -> Verdict:
        """Each entry is held to its own terms, as large multipliers would hide it."""
        problem = system.problem
        terms = system.gamma * problem.model(x, dense=problem.is_dense(x)).terms
        sizes = problem.within_cones(terms) + eps * largest(x)
        return Verdict(largest(quotient(system.residual(x), sizes)), solved)

    def solve(x: Vector, rhs: Vector) -> Vector:
        return _solve(system, x, rhs, transpose=False, is_derivative=False)

    return polish(system.residual, solve, judge, x, enough=8 * eps, is_wanted=solved)[0]
