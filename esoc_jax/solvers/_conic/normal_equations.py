"""Solvers for (P + shift + A' W A) x = rhs."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import lineax as lx
from jax import Array

from ..._base.shapes import Float, Scalar
from .._linear import Linear
from .._traced import Traced
from .matrices import Vector, multiply, squares_times
from .problem import Problem

# Takes the diagonal of W and of the shift, and returns a function of the right-hand side.
Factorize = Callable[[Array, Array], Callable[[Array], Array]]

_CG_TOLERANCE, _CG_STEPS = 1e-3, 200
_BOOST = 64  # in eps


def penalty_hessian(
    problem: Problem, jacobian: Linear, penalty: Scalar | float, weight: Scalar | float
) -> Float[Array, "n n"]:
    """W is the penalty times the Jacobian of the projection onto the dual cone."""
    P, A = problem.arrays
    identity = jnp.eye(A.shape[1], dtype=A.dtype)
    hessian = penalty * (jax.vmap(jacobian)(A.T) @ A) + weight * identity
    return hessian if P is None else hessian + P


def boosted(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """With a diagonal so much larger that rounding cannot make it singular."""
    boost = 1 + _BOOST * float(jnp.finfo(matrix.dtype).eps)
    return jnp.where(jnp.eye(len(matrix), dtype=bool), boost * matrix, matrix)


def cholesky_solver(matrix: Float[Array, "n n"]) -> Callable[[Vector], Vector]:
    factor = jax.lax.linalg.cholesky(boosted(matrix), symmetrize_input=False)
    return lambda rhs: jax.scipy.linalg.cho_solve((factor, True), rhs)


def trace_factorize(factorize: Factorize, weights: Vector, shift: Vector) -> Traced:
    """A function of `(weights, shift)`, whose result is a traced solver."""
    return Traced.of(lambda pair: Traced.of(factorize(*pair), pair[1]), (weights, shift))


def by_conjugate_gradients(
    problem: Problem, weights: Array, shift: Array
) -> Callable[[Array], Array]:
    """Needs products alone. The tolerance is relative to a correction, so can be loose."""
    diagonal = shift + squares_times(problem.A, weights, transpose=True)
    if problem.P is not None:
        units = jax.lax.rsqrt(diagonal)
        diagonal *= 1 + units * jnp.sqrt(squares_times(problem.P, units**2))
    units = jax.lax.rsqrt(diagonal)

    def apply(scaled: Array) -> Array:
        x = units * scaled
        pulled = multiply(problem.A, weights * multiply(problem.A, x), transpose=True)
        return units * (multiply(problem.P, x) + shift * x + pulled)

    operator = lx.FunctionLinearOperator(
        apply, jax.eval_shape(lambda: shift), lx.positive_semidefinite_tag
    )
    method = lx.CG(0.0, _CG_TOLERANCE, stabilise_every=None, max_steps=_CG_STEPS)

    def solve(rhs: Array) -> Array:
        size = jnp.max(jnp.abs(units * rhs))
        unit_rhs = units * rhs / jnp.where(size > 0, size, 1)
        step = lx.linear_solve(operator, unit_rhs, method, throw=False).value
        return jnp.where(size > 0, size * units * step, 0)

    return solve
