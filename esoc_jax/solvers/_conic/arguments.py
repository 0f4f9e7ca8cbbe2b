"""Checks what users pass to `solve_conic`, and makes a `Problem` of it."""

from typing import Any

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np

from ..._arguments.arrays import floating_dtype
from ..._base.numerics import working_dtype
from ...cones import Cone
from .._common import all_finite, as_dynamic_cone, as_vector, select
from .._solution import ConicSolution
from .matrices import Sparse, as_operator, read_matrix
from .problem import Iterate, Problem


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
