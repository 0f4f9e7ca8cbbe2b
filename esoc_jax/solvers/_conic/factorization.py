"""Solves with [[P, A'D], [A, D - I]], the Jacobian of the optimality conditions."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.shapes import Bool, Int, Scalar
from .._common import anywhere, by_bits, largest
from .._constants import ROWS_PER_VARIABLE, SPARE_ROWS, UNPIVOTED_SHIFT_BY_BITS
from .._linear import (
    Linear,
    holding_flat_directions,
    solve_dense,
    solve_matrix_free,
    solve_with_shifts,
    transposed,
)
from .conditions import Conditions
from .matrices import Vector, multiply
from .normal_equations import boosted, penalty_hessian
from .problem import Problem

# The conditions of operators and sparse matrices are factorized up to this n + m.
MAX_FORMED = 1024
# The reduced matrix loses digits to a small shift, and a thin wedge needs one.
_REDUCED_SHIFTS = 1e-6, 1e-9, 1e-12, 1e-3
# A tall problem's matrix is formed in parts: a share of n columns, or a few entries.
_SHARE_OF_COLUMNS, _CHEAP_ENTRIES = 4, 1 << 18
_MAX_FORMED_IN_FLOAT32 = 4096  # n + m, of a dense problem with few variables
# The last step of refinement, relative to the solution. The polish corrects its own steps.
_CONVERGED, _CONVERGED_IN_POLISH = 1e-11, 1e-7


class Inversion(NamedTuple):
    """What is asked of a solve."""

    transpose: bool
    data_dtype: np.dtype
    is_derivative: bool = True  # and not a step of the polish


def solve_in_jax(
    conditions: Conditions, how: Inversion, root: Vector, rhs: Vector
) -> Vector:
    problem = conditions.problem
    _, apply = jax.linearize(conditions.residual, root)
    if not problem.is_dense and conditions.dim > MAX_FORMED:
        return solve_matrix_free(transposed(apply) if how.transpose else apply, rhs)
    is_tall = problem.m > _room(problem) and conditions.dim > _MAX_FORMED_IN_FLOAT32
    if not (problem.is_dense and (root.dtype == jnp.float64 or is_tall)):
        return _solve_formed(apply, problem.n, rhs, how)
    solve = _solve_reduced_first if root.dtype == jnp.float64 else _solve_tall
    return solve(apply, conditions.scaling.applied_to(problem), root[problem.n :], rhs, how)


def _room(problem: Problem) -> int:
    return SPARE_ROWS + ROWS_PER_VARIABLE * problem.n


def _active_rows(scaled: Problem, v: Vector) -> tuple[Int[Array, " kept"], Bool[Array, ""]]:
    """The unknowns of a formed matrix, and whether every active row is among them."""
    n, room = scaled.n, _room(scaled)
    probe = np.random.default_rng(0).uniform(1, 2, scaled.m).astype(v.dtype)
    is_active = jax.jvp(scaled.splitter.multipliers, (v,), (probe,))[1] != 0
    kept = jnp.append(np.arange(n), n + jnp.argsort(~is_active)[:room])
    return kept, is_active.sum() <= room


def _solve_tall(
    apply: Linear, scaled: Problem, v: Vector, rhs: Vector, how: Inversion
) -> Vector:
    """In float32. The active rows' matrix is formed, unless they are too many."""
    kept, has_room = _active_rows(scaled, v)
    formed = _solve_on(kept, apply, scaled.n, jnp.where(has_room, rhs, 0), how)
    oriented = transposed(apply) if how.transpose else apply
    return jnp.where(
        has_room, formed, solve_matrix_free(oriented, jnp.where(has_room, 0, rhs))
    )


def _solve_formed(
    apply: Linear, n: int, rhs: Vector, how: Inversion, at_once: int | None = None
) -> Vector:
    """`at_once` limits the columns that are found together."""
    identity = jnp.eye(rhs.size, dtype=rhs.dtype)
    if at_once is None or at_once >= rhs.size:
        matrix = jax.vmap(apply, out_axes=1)(identity)
    else:
        matrix = lax.map(apply, identity, batch_size=at_once).T
    # Proximal terms in x and in y, with which a convex problem's matrix is invertible.
    regularizer = identity.at[n:, n:].set(-identity[n:, n:] - matrix[n:, n:])
    return solve_dense(
        matrix,
        regularizer,
        rhs,
        transpose=how.transpose,
        data_dtype=how.data_dtype,
        holds_p=jnp.arange(rhs.size) < n,
        is_derivative=how.is_derivative,
    )


def _transposed_by_blocks(apply: Linear, n: int) -> Linear:
    """In one product, A x would be added to large multipliers and lose its digits."""

    def product(vector: Vector) -> Vector:
        x = jnp.where(jnp.arange(vector.size) < n, vector, 0)
        return transposed(apply)(x) + transposed(apply)(vector - x)

    return product


def _solve_reduced_first(
    apply: Linear, scaled: Problem, v: Vector, rhs: Vector, how: Inversion
) -> Vector:
    """In float64. A system in x alone is cheap, but bears half the digits of conditioning.

    So where that fails, the matrix of the active rows is formed, unless they are too many.
    """
    n = scaled.n
    oriented = _transposed_by_blocks(apply, n) if how.transpose else apply
    kept, has_room = None, jnp.array(True)
    if scaled.m > _room(scaled):
        kept, has_room = _active_rows(scaled, v)
    weight = by_bits(UNPIVOTED_SHIFT_BY_BITS, how.data_dtype if how.is_derivative else "f8")
    inverse_with = partial(_reduced_inverse, scaled, v, weight, transpose=how.transpose)
    converged = _CONVERGED if how.is_derivative else _CONVERGED_IN_POLISH
    x, is_exact = solve_with_shifts(
        oriented,
        inverse_with,
        _REDUCED_SHIFTS,
        lambda refined, *_: refined.last_step <= converged * largest(refined.x),
        rhs,
        float(jnp.finfo(rhs.dtype).eps) if how.is_derivative else converged,
        may_retry=~has_room,
    )
    rest = jnp.where(has_room & ~is_exact, rhs, 0)
    solve = _solve_formed if kept is None else partial(_solve_on, kept)
    formed = lax.cond(anywhere(rest != 0), lambda: solve(apply, n, rest, how), lambda: rest)
    if kept is not None and how.is_derivative:
        is_flat = ~has_room & ~is_exact
        rest = jnp.where(is_flat, rhs, 0)
        x = jnp.where(
            is_flat, holding_flat_directions(oriented, inverse_with, rest, "f8"), x
        )
    return jnp.where(has_room & ~is_exact, formed, x)


def _solve_on(
    kept: Int[Array, " kept"],
    apply: Linear,
    n: int,
    rhs: Vector,
    how: Inversion,
) -> Vector:
    """D is zero on the rows that are not kept, so their unknowns follow from the others."""
    oriented = transposed(apply) if how.transpose else apply

    def spread(part: Vector) -> Vector:
        return jnp.zeros_like(rhs).at[kept].set(part, unique_indices=True)

    def with_other_rows_solved(x: Vector) -> Vector:
        return x + (oriented(x) - rhs).at[kept].set(0, unique_indices=True)

    x = with_other_rows_solved(0 * rhs) if how.transpose else 0 * rhs
    remainder = (rhs - oriented(x))[kept]
    # Each column passes through a vector as long as A is tall.
    at_once = max(n // _SHARE_OF_COLUMNS, _CHEAP_ENTRIES // rhs.size, 1)
    x += spread(_solve_formed(lambda a: apply(spread(a))[kept], n, remainder, how, at_once))
    return x if how.transpose else with_other_rows_solved(x)


def _reduced_inverse(
    scaled: Problem, v: Vector, weight: float, shift: Scalar, *, transpose: bool
) -> Linear:
    """The method of multipliers' step on the linear system: an inverse, nearly."""
    splitter, A, penalty = scaled.splitter, scaled.A, 1 / shift
    stretched = splitter.multipliers(v) - penalty * splitter.slacks(v)
    _, jacobian = jax.linearize(splitter.in_units(1.0, shift).multipliers, stretched)
    # Cholesky's method would fail on a P that rounding has left slightly indefinite.
    hessian = penalty_hessian(scaled, jacobian, penalty, weight)
    factors = jax.scipy.linalg.lu_factor(boosted(hessian))

    def step(rhs: Vector) -> Vector:
        dual, primal = jnp.split(rhs, [scaled.c.size])
        dx = jax.scipy.linalg.lu_solve(
            factors, dual + penalty * multiply(A, jacobian(primal), transpose=True)
        )
        miss = multiply(A, dx) - primal
        pressed = jacobian(miss)
        dy, ds = penalty * pressed, pressed - miss
        return jnp.concatenate([dx, dy - ds])

    return transposed(step) if transpose else step
