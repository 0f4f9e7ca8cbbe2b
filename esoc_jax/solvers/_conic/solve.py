"""Convex quadratic problems over a cone."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jax import Array
from jax.typing import ArrayLike

from ..._arguments import as_count, as_real_array, floating_dtype
from ..._numerics import nan_unless, working_dtype
from ...cones import Cone
from .._common import (
    RUNNING,
    all_finite,
    as_dynamic_cone,
    as_positive,
    as_vector,
    select,
    stop_gradient,
)
from .._implicit import solve_dense, solve_matrix_free, with_derivatives
from .._solution import ConicSolution, Status
from .admm import Progress, admm, balanced_step_size
from .batching import run_iteration
from .equilibration import equilibrate
from .normal_equations import by_cholesky, by_conjugate_gradients
from .problem import Optimality, Problem, is_dense
from .termination import Iterate


def solve_conic(
    P: ArrayLike | lx.AbstractLinearOperator | None,
    c: ArrayLike,
    A: ArrayLike | lx.AbstractLinearOperator,
    b: ArrayLike,
    cone: Cone,
    *,
    tolerance: ArrayLike | None = None,
    max_steps: int = 20_000,
    warm_start: ConicSolution | None = None,
    factorize: Callable[[Array, Array], Callable[[Array], Array]] | None = None,
) -> ConicSolution:
    r"""Solves a convex quadratic problem over a cone, differentiably.

    $$\min_x \tfrac12 x^\top P x + c^\top x \quad \text{subject to} \quad b - Ax \in K.$$

    Use `jax.vmap` for a batch. A problem that fails gets a status and zero derivatives,
    and leaves the others alone.

    Args:
        P: A positive semidefinite `(n, n)` array, a symmetric Lineax operator, or
            `None`. Only an array's symmetric part counts.
        c: Shape `(n,)`.
        A: An `(m, n)` array, or a Lineax operator, which is never made dense.
        b: Shape `(m,)`.
        cone: A cone with `dim == m`.
        tolerance: The bound on the relative primal residual, dual residual and gap. The
            default is 1e-6 in float64 and 1e-4 in float32.
        max_steps: The most iterations to take.
        warm_start: The solution of a similar problem, to start from.
        factorize: For structure that you can exploit. `factorize(weights, shift)` returns
            a function that solves `(P + diag(shift) + A' diag(weights) A) x = rhs`. By
            default arrays are factorized, and operators get conjugate gradients.

    Returns:
        The primal and dual solutions, with a status.

    Examples:
        >>> from esoc_jax.solvers import solve_conic
        >>> K = cones.ExtendedSecondOrder(2, 2)
        >>> target = jnp.array([0.0, 7.0, 3.0, 4.0])  # find its nearest point in K
        >>> solution = solve_conic(jnp.eye(4), -target, -jnp.eye(4), jnp.zeros(4), K)
        >>> print(solution.success, solution.x.round(2))
        True [2.5 7.  1.5 2. ]
    """
    problem = _as_problem(P, c, A, b, cone)
    dtype = problem.c.dtype
    if tolerance is None:
        tolerance = 1e-6 if dtype == jnp.float64 else 1e-4
    start = Iterate(*map(jnp.zeros_like, (problem.c, problem.b, problem.b)))
    if warm_start is not None:
        start = _as_start(warm_start, start)
    tolerance = as_positive(tolerance, "tolerance", dtype)
    arguments = problem, start, tolerance, as_count(max_steps, "max_steps", 1)
    if factorize is None:
        return _solve_compiled(*arguments, None)
    # Closing over everything lets XLA see which arrays `factorize` shares with A.
    return jax.jit(lambda: _solve(*arguments, factorize))()


def _as_problem(P: Any, c: Any, A: Any, b: Any, cone: Cone) -> Problem:
    c, b = as_vector(c, "c"), as_vector(b, "b")
    if c.size == 0:
        raise ValueError(
            "c is empty, so there is nothing to solve for. Give it n >= 1 entries."
        )
    matrices = {"A": A} if P is None else {"A": A, "P": P}
    types = [c, b]
    for name, matrix in matrices.items():
        if is_dense(matrix):
            matrices[name] = as_real_array(matrix, name)
            shape = matrices[name].shape
            types.append(matrices[name])
        else:
            ends = jax.tree.leaves((matrix.out_structure(), matrix.in_structure()))
            shape = sum((end.shape for end in ends), ())
            types += ends
        expected = (b.size if name == "A" else c.size, c.size)
        if shape != expected:
            raise ValueError(
                f"{name} has shape {shape}, but c has {c.size} entries and b has {b.size}, "
                f"so it must be {expected}. To solve a batch of problems, use jax.vmap."
            )
    dtype = working_dtype(floating_dtype(*types))
    for name, matrix in matrices.items():
        if is_dense(matrix):
            matrices[name] = matrix.astype(dtype)
        elif {matrix.in_structure().dtype, matrix.out_structure().dtype} != {dtype}:
            raise TypeError(
                f"{name} acts on {matrix.in_structure().dtype}, but the problem is in "
                f"{dtype}. Build the operator in that dtype."
            )
    P = matrices.get("P")
    if P is not None and is_dense(P):
        P = (P + P.T) / 2
    cone = as_dynamic_cone(cone, b.size, "b")
    return Problem(P, c.astype(dtype), matrices["A"], b.astype(dtype), cone)


def _as_start(solution: ConicSolution, cold: Iterate) -> Iterate:
    if not isinstance(solution, ConicSolution):
        raise TypeError(
            f"warm_start is a {type(solution).__name__}. Pass a result of solve_conic."
        )
    warm = Iterate(
        *(jnp.asarray(a, cold.x.dtype) for a in (solution.x, solution.y, solution.s))
    )
    if [a.shape for a in warm] != [a.shape for a in cold]:
        raise ValueError(
            f"warm_start has x of shape {warm.x.shape} and y of shape {warm.y.shape}, but "
            f"this problem needs {cold.x.shape} and {cold.y.shape}. Pass None instead."
        )
    # A certificate is no place to start.
    return select(all_finite((warm, solution.objective)), warm, cold)


def _solve(
    problem: Problem, start: Iterate, tolerance: Array, max_steps: int, factorize: Any
) -> ConicSolution:
    with jax.default_matmul_precision("highest"):
        fixed, start, tolerance = stop_gradient((problem, start, tolerance))
        scaling = equilibrate(fixed)
        finite = all_finite((fixed, scaling, scaling.cone.project(fixed.b)))
        if factorize is None:
            factorize = partial(
                by_cholesky if fixed.is_dense else by_conjugate_gradients, fixed
            )
        status = jnp.where(finite, RUNNING, int(Status.NON_FINITE_INPUT)).astype(jnp.int32)
        begin = Progress(start, status, jnp.zeros_like(status))
        point, status, steps = run_iteration(
            lambda: admm(problem, scaling, factorize, begin, tolerance, max_steps),
            fixed.c.size + fixed.b.size,
        )
        status = jnp.where(status == RUNNING, int(Status.OUT_OF_STEPS), status)
        point = select(
            finite & all_finite(point), point, jax.tree.map(jnp.zeros_like, point)
        )

        size = balanced_step_size(scaling)
        system = Optimality(problem, size / scaling.columns**2, size * scaling.rows**2)
        root = jnp.concatenate([point.x, point.s - point.y / system.row_weights])
        solved = status == int(Status.SOLVED)
        _, (*smooth, objective) = with_derivatives(
            system, root / system.units(), solved, _invert
        )

    x, y, s = select(solved, Iterate(*smooth), point)
    objective = jnp.where(status == int(Status.INFEASIBLE), jnp.inf, objective)
    objective = jnp.where(status == int(Status.UNBOUNDED), -jnp.inf, objective)
    return ConicSolution(x, status, steps, y, s, objective + nan_unless(finite, x.dtype))


_solve_compiled = eqx.filter_jit(_solve)


def _invert(system: Optimality, root: Array, rhs: Array) -> Array:
    """The Jacobian is [[P, A'(D - I)], [A, D]], where D is the projection's."""
    if not system.problem.is_dense:
        return solve_matrix_free(jax.linearize(system.residual, root)[1], rhs)
    matrix, n = jax.jacfwd(system.residual)(root), system.problem.c.size
    # Proximal terms in x and in y, with which a convex problem's matrix is invertible.
    regularizer = jnp.eye(root.size, dtype=root.dtype).at[n:, n:].add(-matrix[n:, n:])
    return solve_dense(matrix, regularizer, rhs)
