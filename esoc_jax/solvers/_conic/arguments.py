"""Checks what users pass to `solve_conic`, and makes a `Problem` of it."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax import Array

from ..._arguments.checks import floating_dtype, is_traced
from ..._base.numerics import working_dtype
from ..._base.shapes import Bool
from ...cones import Cone
from .._common import all_finite, as_dynamic_cone, as_vector, select
from .._constants import INDEFINITE_IN_EPS, LEAST_INDEFINITE
from .._solution import ConicSolution
from .matrices import Matrix, Sparse, as_operator, read_matrix
from .problem import Iterate, Problem

_MOST_CHECKED = 1000  # variables, of a sparse P that is made dense to check it


def with_margin(P: Any, xp: ModuleType) -> Any:
    """P with a unit diagonal, and shifted by what rounding may cost its eigenvalues.

    `xp` is NumPy or `jax.numpy`. This has no Cholesky factor if P is clearly indefinite.
    """
    rounding = INDEFINITE_IN_EPS * float(np.finfo(P.dtype).eps)
    least = rounding * xp.max(abs(P), axis=(-2, -1), keepdims=True)
    diagonal = abs(xp.diagonal(P, 0, -2, -1))[..., None]
    sizes = xp.sqrt(xp.where(least > 0, xp.maximum(diagonal, least), 1))
    shift = max(LEAST_INDEFINITE, rounding) * xp.eye(P.shape[-1], dtype=P.dtype)
    return P / sizes / sizes.mT + xp.broadcast_to(shift, P.shape)


def is_convex(P: Matrix | None) -> Bool[Array, ""]:
    """An operator or a large sparse matrix is taken on trust."""
    if isinstance(P, Sparse) and P.shape[0] <= _MOST_CHECKED:
        P = P.todense()
    if not isinstance(P, Array):
        return jnp.array(True)
    return jnp.isfinite(jnp.linalg.cholesky(with_margin(P, jnp))).all()


def _refuse_indefinite(P: Any) -> None:
    """Of a large sparse matrix, only the diagonal is looked at."""
    if isinstance(P, Sparse) and P.shape[0] <= _MOST_CHECKED:
        with jax.ensure_compile_time_eval():
            P = P.todense()
    if isinstance(P, Sparse):
        on_diagonal = np.asarray(P.rows) == np.asarray(P.columns)
        diagonal = np.bincount(
            np.asarray(P.rows)[on_diagonal], np.asarray(P.values)[on_diagonal], 1
        )
        if not diagonal.min() < -LEAST_INDEFINITE * np.abs(diagonal).max():
            return
    else:
        values = np.asarray(P)
        try:
            if np.isfinite(values).all():
                np.linalg.cholesky(with_margin((values + values.T) / 2, np))
            return
        except np.linalg.LinAlgError:
            pass
    raise ValueError(
        "P has a negative eigenvalue, so the problem is not convex. Pass a positive "
        "semidefinite P, such as R.T @ R. To maximize, negate both P and c."
    )


def _ends(matrix: Any) -> tuple[tuple[int, ...], list[Any]]:
    """The shape, and whatever has a say in the dtype."""
    if not isinstance(matrix, lx.AbstractLinearOperator):
        return matrix.shape, [matrix.values if isinstance(matrix, Sparse) else matrix]
    ends = jax.tree.leaves((matrix.out_structure(), matrix.in_structure()))
    return sum((end.shape for end in ends), ()), ends


def as_problem(P: object, c: object, A: object, b: object, cone: Cone) -> Problem:
    c, b = as_vector(c, "c"), as_vector(b, "b")
    if c.size == 0:
        raise ValueError(
            "c is empty, so there is nothing to solve for. Give it n >= 1 entries."
        )
    given = {"A": A} if P is None else {"A": A, "P": P}
    with jax.ensure_compile_time_eval():
        matrices: Any = {name: read_matrix(each, name) for name, each in given.items()}
    dtype = working_dtype(
        floating_dtype(c, b, *(a for each in matrices.values() for a in _ends(each)[1]))
    )
    for name, matrix in matrices.items():
        (shape, ends), expected = _ends(matrix), (b.size if name == "A" else c.size, c.size)
        if shape != expected:
            raise ValueError(
                f"{name} has shape {shape}, but c has {c.size} entries and b has {b.size}, "
                f"so it must be {expected}. To solve a batch of problems, use jax.vmap."
            )
        if isinstance(matrix, lx.AbstractLinearOperator):
            if {end.dtype for end in ends} != {dtype}:
                raise TypeError(
                    f"{name} acts on {matrix.in_structure().dtype}, but the problem is in "
                    f"{dtype}. Build the operator in that dtype."
                )
            matrices[name] = as_operator(matrix)
            continue
        with jax.ensure_compile_time_eval():
            if isinstance(matrix, Sparse):
                matrix = Sparse(
                    matrix.values.astype(dtype), matrix.rows, matrix.columns, shape
                )
            else:
                matrix = matrix.astype(dtype)
        if name == "P" and not is_traced(matrix):
            _refuse_indefinite(matrix)
        matrices[name] = matrix
    cone = as_dynamic_cone(cone, b.size, "b", dtype)
    return Problem(
        matrices.get("P"),
        c.astype(dtype),
        matrices["A"],
        b.astype(dtype),
        cone,
        b == jnp.inf,
    )


def check_start(solution: ConicSolution | None, problem: Problem) -> None:
    if solution is None:
        return
    if not isinstance(solution, ConicSolution):
        raise TypeError(
            f"warm_start is a {type(solution).__name__}. Pass a result of solve_conic."
        )
    x, y, s = map(np.shape, (solution.x, solution.y, solution.s))
    if (x, y, s) != (problem.c.shape, problem.b.shape, problem.b.shape):
        raise ValueError(
            f"warm_start has x of shape {x} and y of shape {y}, but this problem needs "
            f"{problem.c.shape} and {problem.b.shape}. Pass None instead."
        )


def as_start(solution: ConicSolution, problem: Problem) -> Iterate:
    """Zeros, if the solution is of no use."""
    cold = Iterate.zeros(problem)
    x, y, s = (jnp.asarray(a, cold.x.dtype) for a in (solution.x, solution.y, solution.s))
    warm = Iterate(x, y, jnp.where(s == jnp.inf, problem.with_finite_bounds().b, s))
    # A certificate is no place to start.
    return select(all_finite((warm, solution.objective)), warm, cold)
