"""Solves (P + shifts) dx + R'dy = dual and R dx - compliances dy = primal.

Eliminating dy leaves a definite matrix in x. Equations are too stiff for that, so they
enter it with a weight of at most 1, and their Schur complement supplies the rest.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from ....._base.shapes import Bool
from ...._common import anywhere, by_bits
from ...matrices import Vector, multiply
from ...normal_equations import boosted

Pair = tuple[Vector, Vector]
Solver = Callable[[Vector, Vector, Pair | None], Pair]  # it refines a guess, if given one
_KEPT_BOOST_BY_BITS = 1e-9, 1e-4  # of the diagonal's boost, in a careful factor

_cholesky = partial(lax.linalg.cholesky, symmetrize_input=False)


def _factor(R: Array, rest: Array, is_careful: Bool[Array, ""] | bool) -> list[Callable]:
    """The inverses of the Cholesky factor of R'R + rest, and of its transpose.

    R'R has lost half of R's digits. A careful factor wins them back, as in CholeskyQR2: it
    divides R by the rough one, which leaves a matrix that is well conditioned.
    """

    def corrected() -> Array:
        divided = partial(lax.linalg.triangular_solve, rough, lower=True, transpose_a=True)
        Q, identity = divided(R), jnp.eye(len(rest), dtype=R.dtype)
        inner = Q.T @ Q + divided(divided(rest).T)
        inner += by_bits(_KEPT_BOOST_BY_BITS, R.dtype) * (identity - inner)
        return jnp.where(is_careful, rough @ _cholesky(inner), rough)

    rough = _cholesky(boosted(R.T @ R + rest))
    if is_careful is True:
        factor = corrected()
    else:
        factor = lax.cond(anywhere(is_careful), corrected, lambda: rough)
    solve = partial(lax.linalg.triangular_solve, factor, left_side=True, lower=True)
    return [solve, partial(solve, transpose_a=True)]


def factorize(
    P: Array | None,
    shifts: Vector,
    R: Array,
    compliances: Vector,
    equations: int,
    *,
    is_careful: Bool[Array, ""],
) -> Solver:
    """The equations are R's first rows. float32 is always careful."""
    weights = 1 / jnp.where(jnp.arange(len(R)) < equations, 1 + compliances, compliances)
    rest = jnp.diag(shifts) if P is None else P + jnp.diag(shifts)
    care = R.dtype == jnp.float32 or is_careful
    forward, backward = _factor(jnp.sqrt(weights)[:, None] * R, rest, care)
    if equations:
        coupling, of_equations = forward(R[:equations].T), compliances[:equations]
        schur = _factor(coupling, jnp.diag((1 + of_equations) * of_equations), care)

    def solve(dual: Vector, primal: Vector) -> Pair:
        half = forward(dual + (weights * primal) @ R)
        if not equations:
            dx = backward(half)
            return dx, weights * (R @ dx - primal)
        pull = schur[1](schur[0](half @ coupling - primal[:equations]))
        dx = backward(half - coupling @ pull)
        dy = weights * (R @ dx - primal)
        return dx, jnp.append((1 + of_equations) * pull, dy[equations:])

    def improved(dual: Vector, primal: Vector, guess: Pair | None) -> Pair:
        if guess is None:
            return solve(dual, primal)
        dx, dy = guess
        dual -= multiply(P, dx) + shifts * dx + dy @ R
        ex, ey = solve(dual, primal - R @ dx + compliances * dy)
        return dx + ex, dy + ey

    return improved
