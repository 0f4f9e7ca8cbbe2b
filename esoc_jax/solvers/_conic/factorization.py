"""Direct solves with [[P, A'D], [A, D - I]], the Jacobian of the optimality conditions."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.shapes import Int, Scalar
from .._common import largest
from .._linear import Linear, solve_dense, solve_with_shifts, transposed
from .matrices import Vector, multiply
from .normal_equations import boosted, penalty_hessian
from .problem import Problem

# The matrix that is formed has room for so many rows of A, and so many for each variable.
_SPARE_ROWS, _ROWS_PER_VARIABLE = 128, 3
# The reduced matrix loses digits to a small shift, and a thin wedge needs one.
_REDUCED_SHIFTS, _REDUCED_WEIGHT = [1e-6, 1e-9, 1e-12, 1e-3], 1e-8
_CONVERGED = 1e-11  # the last step of refinement, relative to the solution


def solve_formed(apply: Linear, n: int, rhs: Vector, transpose: bool, eps: float) -> Vector:
    identity = jnp.eye(rhs.size, dtype=rhs.dtype)
    matrix = jax.vmap(apply, out_axes=1)(identity)
    # Proximal terms in x and in y, with which a convex problem's matrix is invertible.
    regularizer = identity.at[n:, n:].set(-identity[n:, n:] - matrix[n:, n:])
    # Pivots from P would form A P⁻¹ A', whose condition number is the square of A's.
    holds_p = jnp.arange(rhs.size) < n
    return solve_dense(matrix, regularizer, rhs, transpose, eps, holds_p)


def _transposed_by_blocks(apply: Linear, n: int) -> Linear:
    """In one product, A x would be added to large multipliers and lose its digits."""

    def product(vector: Vector) -> Vector:
        x = jnp.where(jnp.arange(vector.size) < n, vector, 0)
        return transposed(apply)(x) + transposed(apply)(vector - x)

    return product


def solve_reduced_first(
    apply: Linear, scaled: Problem, v: Vector, rhs: Vector, transpose: bool, eps: float
) -> Vector:
    """In float64. A system in x alone is cheap, but bears half the digits of conditioning.

    So where that fails, the matrix of the active rows is formed, unless they are too many.
    """
    n, m = scaled.c.size, scaled.b.size
    room = _SPARE_ROWS + _ROWS_PER_VARIABLE * n
    oriented = _transposed_by_blocks(apply, n) if transpose else apply
    is_active = jnp.ones(m, bool)
    if m > room:
        probe = jnp.asarray(np.random.default_rng(0).uniform(1, 2, m), v.dtype)
        is_active = (
            jax.jvp(lambda v: scaled.cone._nearest_in_dual(v), (v,), (probe,))[1] != 0
        )
    has_room = is_active.sum() <= room
    x, is_exact = solve_with_shifts(
        oriented,
        lambda shift: _reduced_inverse(scaled, v, shift, transpose),
        _REDUCED_SHIFTS,
        lambda refined: refined.last_step <= _CONVERGED * largest(refined.x),
        rhs,
        float(jnp.finfo(rhs.dtype).eps),
        may_retry=~has_room,
    )
    rest = jnp.where(has_room & ~is_exact, rhs, 0)
    if m <= room:
        formed = solve_formed(apply, n, rest, transpose, eps)
    else:
        kept = jnp.append(np.arange(n), n + jnp.argsort(~is_active)[:room])
        formed = _solve_on(kept, apply, n, rest, transpose, eps)
    return jnp.where(has_room & ~is_exact, formed, x)


def _solve_on(
    kept: Int[Array, " kept"],
    apply: Linear,
    n: int,
    rhs: Vector,
    transpose: bool,
    eps: float,
) -> Vector:
    """D is zero on the rows that are not kept, so their unknowns follow from the others."""
    oriented = transposed(apply) if transpose else apply

    def spread(part: Vector) -> Vector:
        return jnp.zeros_like(rhs).at[kept].set(part, unique_indices=True)

    def with_other_rows_solved(x: Vector) -> Vector:
        return x + (oriented(x) - rhs).at[kept].set(0, unique_indices=True)

    x = with_other_rows_solved(0 * rhs) if transpose else 0 * rhs
    remainder = (rhs - oriented(x))[kept]
    x += spread(
        solve_formed(lambda a: apply(spread(a))[kept], n, remainder, transpose, eps)
    )
    return x if transpose else with_other_rows_solved(x)


def _reduced_inverse(scaled: Problem, v: Vector, shift: Scalar, transpose: bool) -> Linear:
    """The method of multipliers' step on the linear system: an inverse, nearly."""
    cone, A, penalty = scaled.cone, scaled.A, 1 / shift
    stretched = cone._nearest_in_dual(v) - penalty * cone._nearest(-v)
    # Cholesky's method would fail on a P that rounding has left slightly indefinite.
    hessian = penalty_hessian(scaled, stretched, penalty, _REDUCED_WEIGHT)
    factors = jax.scipy.linalg.lu_factor(boosted(hessian))
    _, jacobian = jax.linearize(lambda v: cone._nearest_in_dual(v), stretched)

    def step(rhs: Vector) -> Vector:
        dual, primal = jnp.split(rhs, [scaled.c.size])
        dx = jax.scipy.linalg.lu_solve(
            factors, dual + penalty * multiply(A, jacobian(primal), True)
        )
        miss = multiply(A, dx) - primal
        pressed = jacobian(miss)
        dy, ds = penalty * pressed, pressed - miss
        return jnp.concatenate([dx, dy - ds])

    return transposed(step) if transpose else step
