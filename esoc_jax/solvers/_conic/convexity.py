"""Tests whether P is clearly indefinite: by more than rounding could have made it."""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arguments.arrays import is_traced
from ..._base.shapes import Bool, Int, Scalar
from .._common import largest, while_loop
from .._constants import INDEFINITE_IN_EPS, LEAST_INDEFINITE
from .matrices import Matrix, Operator, Sparse, Vector, multiply, squares_times

_MOST_FACTORIZED = 1000  # variables, of a sparse P that is made dense to check it
# Conjugate gradients end once the residual is this share of one entry of their start. The
# margin bounds the condition number, so that takes about a thousand steps at worst.
_UNSEEN, _MOST_STEPS = 1e-3, 3000


def _scales(diagonal: Any, most: Any, dtype: np.dtype, xp: ModuleType) -> tuple[Any, float]:
    """The roots that give P a unit diagonal, and the margin to add to that diagonal."""
    rounding = INDEFINITE_IN_EPS * float(np.finfo(dtype).eps)
    least = rounding * most
    roots = xp.sqrt(xp.where(least > 0, xp.maximum(abs(diagonal), least), 1))
    return roots, max(LEAST_INDEFINITE, rounding)


def with_margin(P: Any, xp: ModuleType) -> Any:
    """This has no Cholesky factor if P is clearly indefinite. `xp` is NumPy or JAX's."""
    most = xp.max(abs(P), axis=(-2, -1), keepdims=True)
    roots, margin = _scales(xp.diagonal(P, 0, -2, -1)[..., None], most, P.dtype, xp)
    shift = margin * xp.eye(P.shape[-1], dtype=P.dtype)
    return P / roots / roots.mT + xp.broadcast_to(shift, P.shape)


class _Search(NamedTuple):
    steps: Int[Array, ""]
    residual: Vector
    direction: Vector
    curvature: Scalar


def _has_no_negative_curve(P: Sparse | Operator, like: Vector) -> Bool[Array, ""]:
    """Conjugate gradients cannot shrink a negative eigenvector's part of their residual.

    So from a random start they converge only if there is none, and else they meet a
    direction that curves down. An operator's row norms stand in for its diagonal.
    """
    if isinstance(P, Sparse):
        on_diagonal = jnp.where(P.rows == P.columns, P.values, 0)
        sizes = multiply(
            Sparse(on_diagonal, P.rows, P.columns, P.shape), jnp.ones_like(like)
        )
        most = largest(P.values)
    else:
        sizes = jnp.sqrt(squares_times(P, jnp.ones_like(like)))
        most = largest(sizes)
    roots, margin = _scales(sizes, most, like.dtype, jnp)

    def goes_on(search: _Search) -> Bool[Array, ""]:
        is_open = jnp.linalg.norm(search.residual) > _UNSEEN
        return is_open & (search.curvature > 0) & (search.steps < _MOST_STEPS)

    def advance(search: _Search) -> _Search:
        steps, old, direction, _ = search
        image = multiply(P, direction / roots) / roots + margin * direction
        curvature = direction @ image
        new = old - (old @ old) / curvature * image
        return _Search(
            steps + 1, new, new + (new @ new) / (old @ old) * direction, curvature
        )

    start = jnp.asarray(np.random.default_rng(0).standard_normal(like.size), like.dtype)
    first = _Search(jnp.int32(0), start, start, jnp.ones((), like.dtype))
    return ~(while_loop(goes_on, advance, first).curvature < 0)


def is_convex(P: Matrix | None, like: Vector) -> Bool[Array, ""]:
    """P is symmetric. `like` has the shape of x, and the data's dtype."""
    if P is None:
        return jnp.array(True)
    if isinstance(P, Sparse) and P.shape[0] <= _MOST_FACTORIZED:
        P = P.todense()
    if isinstance(P, Sparse | Operator):
        return _has_no_negative_curve(P, like)
    return jnp.isfinite(jnp.linalg.cholesky(with_margin(P, jnp))).all()


def _verdict_on_dense(P: np.ndarray) -> bool:
    try:
        if np.isfinite(P).all():
            np.linalg.cholesky(with_margin((P + P.T) / 2, np))
    except np.linalg.LinAlgError:
        return False
    return True


def _verdict_on_sparse(P: Sparse) -> bool | None:
    """None if a large one's entries do not tell at a glance."""
    import scipy.sparse as sp  # it takes a while to import, and dense problems do without

    values, rows, columns = map(np.asarray, (P.values, P.rows, P.columns))
    kept = rows < P.shape[0]
    matrix = sp.csr_array((values[kept], (rows[kept], columns[kept])), P.shape)
    if P.shape[0] <= _MOST_FACTORIZED:
        return _verdict_on_dense(matrix.toarray())
    if not np.isfinite(values).all():
        return True
    matrix = sp.coo_array((matrix + matrix.T) / 2)
    diagonal, others = matrix.diagonal(), abs(matrix.data) * (matrix.row != matrix.col)
    roots, margin = _scales(diagonal, abs(matrix.data).max(initial=0), P.dtype, np)
    diagonal = diagonal + margin * roots**2
    if (diagonal >= np.bincount(matrix.row, others, len(diagonal))).all():
        return True
    if diagonal.min() < 0:
        return False
    sizes = np.sqrt(diagonal)
    return False if (others > sizes[matrix.row] * sizes[matrix.col]).any() else None


def is_left_to_check(P: Matrix | None) -> bool:
    """Whether the solver must test P when it runs. What is plain at once is refused."""
    if P is None:
        return False
    if isinstance(P, Operator) or is_traced(P):
        return True
    verdict = (
        _verdict_on_sparse(P) if isinstance(P, Sparse) else _verdict_on_dense(np.asarray(P))
    )
    if verdict is False:
        raise ValueError(
            "P has a negative eigenvalue, so the problem is not convex. Pass a positive "
            "semidefinite P, such as R.T @ R. To maximize, negate both P and c."
        )
    return verdict is None
