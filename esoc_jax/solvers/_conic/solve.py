"""Convex quadratic problems over a cone."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import lineax as lx
from jax import Array, lax
from jax.typing import ArrayLike

from ..._arguments.checks import as_count, is_traced
from ..._base.numerics import nan_unless
from ..._base.shapes import Scalar
from ...cones import Cone
from .._common import RUNNING, all_finite, as_positive, select, stop_gradient
from .._entry import entry_point
from .._implicit import with_derivatives
from .._solution import ConicSolution, Status
from .._traced import Traced
from .arguments import as_problem, as_start, check_start, is_convex
from .derivative import Optimality
from .iteration import iterate
from .matrices import Operator, symmetric_part
from .normal_equations import trace_factorize
from .problem import Problem, Progress

_NO_BOUND = 1e30  # stands in for +inf, unless b holds something larger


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
        P: A positive semidefinite `(n, n)` matrix, or `None`. Only its symmetric part
            counts; an operator must be symmetric.
        c: Shape `(n,)`.
        A: An `(m, n)` matrix: an array, a SciPy sparse or BCOO matrix, or a Lineax
            operator. Operators and large sparse matrices are never made dense.
        b: Shape `(m,)`. `+inf` means no constraint, where the cone takes it as a mask.
        cone: A cone with `dim == m`.
        tolerance: The bound on the residual of each row and each column, relative to the
            size of its own terms, and on the gap. The default is 1e-6 in float64 and 1e-4
            in float32.
        max_steps: The most iterations to take.
        warm_start: The solution of a similar problem, to start from.
        factorize: For structure that you can exploit. `factorize(weights, shift)` returns
            a function that solves `(P + diag(shift) + A' diag(weights) A) x = rhs`. It
            replaces conjugate gradients in the splitting method.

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
    problem = as_problem(P, c, A, b, cone)
    check_start(warm_start, problem)
    dtype = problem.c.dtype
    if tolerance is None:
        tolerance = 1e-6 if dtype == jnp.float64 else 1e-4
    tolerance = as_positive(tolerance, "tolerance", dtype)
    with jax.default_matmul_precision("highest"):
        traced = factorize and trace_factorize(factorize, problem.b, problem.c)
        steps = as_count(max_steps, "max_steps", 1)
        return _solve(problem, warm_start, tolerance, steps, traced, is_traced(P))


@entry_point
def _solve(
    problem: Problem,
    warm_start: ConicSolution | None,
    tolerance: Scalar,
    max_steps: int,
    factorize: Traced | None,
    checks_convexity: bool,
) -> ConicSolution:
    is_masked = problem.masked
    finite = all_finite(problem.cone._nearest_in_dual(-lax.stop_gradient(problem.b)))
    b = jnp.where(
        is_masked, jnp.max(problem.b, initial=_NO_BOUND, where=~is_masked), problem.b
    )
    P = problem.P if isinstance(problem.P, Operator | None) else symmetric_part(problem.P)
    problem = replace(problem, P=P, b=jnp.where(is_masked, lax.stop_gradient(b), b))
    finite &= all_finite(problem)
    status = jnp.where(finite, RUNNING, int(Status.NON_FINITE_INPUT))
    if checks_convexity and isinstance(P, Array):
        status = jnp.where(
            finite & ~is_convex(stop_gradient(P)), int(Status.NOT_CONVEX), status
        )
    accepted = status == RUNNING

    start = Progress(as_start(warm_start, problem), status.astype(jnp.int32), jnp.int32(0))
    (point, status, steps), scaling, root = iterate(
        problem, start, tolerance, max_steps, factorize
    )
    status = jnp.where(status == RUNNING, int(Status.OUT_OF_STEPS), status)
    point = select(accepted & all_finite(point), point, jax.tree.map(jnp.zeros_like, point))

    (x, y, s), objective = with_derivatives(
        Optimality(problem, scaling),
        jnp.where(status == int(Status.SOLVED), root, 0),
        (point, problem.objective(point.x)),
        status == int(Status.SOLVED),
    )
    objective = jnp.where(status == int(Status.INFEASIBLE), jnp.inf, objective)
    objective = jnp.where(status == int(Status.UNBOUNDED), -jnp.inf, objective)
    s = jnp.where(is_masked & accepted, jnp.inf, s)
    return ConicSolution(x, status, steps, y, s, objective + nan_unless(accepted, x.dtype))
