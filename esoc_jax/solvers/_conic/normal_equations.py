"""Solvers for (P + diag(shift) + A' diag(weights) A) x = rhs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import lineax as lx
from jax import Array

from .equilibration import squares_times
from .problem import Problem, multiply, multiply_transpose

# Takes the weights and the shift, and returns a function of the right-hand side.
Factorize = Callable[[Array, Array], Callable[[Array], Array]]

_CG_TOLERANCE = 1e-3


def by_cholesky(problem: Any, weights: Array, shift: Array) -> Callable[[Array], Array]:
    """Keeps the inverse, as products batch far better than triangular solves.

    The iteration solves for corrections, so the inverse's error does not reach the answer.
    """
    matrix = (problem.A.T * weights[None]) @ problem.A + jnp.diag(shift)
    if problem.P is not None:
        matrix += problem.P
    # Enough that rounding cannot make a singular matrix indefinite.
    matrix += jnp.diag(jnp.diag(matrix)) * (32 * jnp.finfo(shift.dtype).eps)
    identity = jnp.eye(len(shift), dtype=shift.dtype)
    inverse = jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix), identity)
    return lambda rhs: multiply(inverse, rhs)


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
        pulled = multiply_transpose(problem.A, weights * multiply(problem.A, x))
        return units * (multiply(problem.P, x) + shift * x + pulled)

    operator = lx.FunctionLinearOperator(
        apply, jax.eval_shape(lambda: shift), lx.positive_semidefinite_tag
    )
    method = lx.CG(0.0, _CG_TOLERANCE, stabilise_every=None, max_steps=200)

    def solve(rhs: Array) -> Array:
        size = jnp.max(jnp.abs(units * rhs))
        unit_rhs = units * rhs / jnp.where(size > 0, size, 1)
        step = lx.linear_solve(operator, unit_rhs, method, throw=False).value
        return jnp.where(size > 0, size * units * step, 0)

    return solve
