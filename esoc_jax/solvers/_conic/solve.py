"""Convex quadratic problems over a cone."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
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
from .._implicit import with_derivatives
from .._solution import ConicSolution, Status
from .._traced import Traced
from .admm import admm
from .arguments import as_problem, as_start, check_start, is_convex
from .batching import run_iteration
from .derivative import Optimality, invert
from .equilibration import Scaling, equilibrate
from .matrices import Operator, is_dense, symmetric_part
from .newton import newton
from .normal_equations import by_conjugate_gradients, trace_factorize
from .problem import Problem, Progress
from .termination import Rule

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


@eqx.filter_jit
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
    if checks_convexity and is_dense(P):
        status = jnp.where(
            finite & ~is_convex(stop_gradient(P)), int(Status.NOT_CONVEX), status
        )
    accepted = status == RUNNING

    start = Progress(as_start(warm_start, problem), status.astype(jnp.int32), jnp.int32(0))
    (point, status, steps), scaling = _iterate(
        problem, start, tolerance, max_steps, factorize
    )
    status = jnp.where(status == RUNNING, int(Status.OUT_OF_STEPS), status)
    point = select(accepted & all_finite(point), point, jax.tree.map(jnp.zeros_like, point))

    system = Optimality(problem, scaling)
    solved = status == int(Status.SOLVED)
    _, (smooth, objective) = with_derivatives(system, system.root(point), solved, invert)
    x, y, s = map(_with_derivative_of, smooth, point)
    objective = jnp.where(status == int(Status.INFEASIBLE), jnp.inf, objective)
    objective = jnp.where(status == int(Status.UNBOUNDED), -jnp.inf, objective)
    s = jnp.where(is_masked & accepted, jnp.inf, s)
    x = jnp.where(accepted, x, 0)
    return ConicSolution(x, status, steps, y, s, objective + nan_unless(accepted, x.dtype))


@jax.custom_jvp
def _with_derivative_of(formula: Array, value: Array) -> Array:
    """The point that was tested is the one returned, to the bit."""
    return value


_with_derivative_of.defjvp(
    lambda primals, tangents: (_with_derivative_of(*primals), tangents[0])
)


def _cast(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(
        lambda a: a.astype(dtype) if eqx.is_inexact_array(a) and a.dtype != dtype else a,
        tree,
    )


def _iterate(
    problem: Problem,
    start: Progress,
    tolerance: Scalar,
    max_steps: int,
    factorize: Traced | None,
) -> tuple[Progress, Scaling]:
    """Runs the method that suits the matrices."""
    dtype, method = problem.c.dtype, newton
    info = jnp.finfo(dtype)
    if factorize is not None:
        method = partial(admm, lambda *pair: factorize(pair))
    elif not problem.is_dense:
        method = partial(admm, partial(by_conjugate_gradients, problem))
    # Newton's matrices use up float32's digits, and on a CPU float64 costs little more.
    widens = method is newton and dtype == jnp.float32 and jax.default_backend() == "cpu"

    given = problem, start, tolerance

    def iteration() -> tuple[Progress, Scaling]:
        data, begin, bound = _cast(given, jnp.float64) if widens else given
        scaling, rule = equilibrate(data, float(info.eps)), Rule.of(data, bound, info.bits)

        def attempt(rows_only: Array, start: Progress) -> Progress:
            posed = replace(data, c=jnp.where(rows_only, 0, data.c))
            return method(
                posed, scaling, rule._replace(rows_only=rows_only), start, max_steps
            )

        progress = _with_feasibility_checked(attempt, begin)
        return _cast((progress, scaling._replace(cone=None)), dtype)  # type: ignore[arg-type]

    with jax.enable_x64(widens or jax.enable_x64.value):
        return run_iteration(iteration, problem.c.size * (problem.c.size + problem.b.size))


def _with_feasibility_checked(
    attempt: Callable[[Array, Progress], Progress], start: Progress
) -> Progress:
    """A direction of descent proves a problem unbounded only if some point is feasible.

    So it is followed by an attempt with no cost. The loop compiles the method just once.
    """

    def advance(
        state: tuple[Array, Progress, Progress],
    ) -> tuple[Array, Progress, Progress]:
        count, begin, first = state
        result = attempt(count == 1, begin)
        again = (count == 0) & (result.status == int(Status.UNBOUNDED))
        confirmed = (count == 1) & (result.status == int(Status.SOLVED))
        cold = start._replace(
            point=jax.tree.map(jnp.zeros_like, start.point), steps=result.steps
        )
        kept = select(confirmed, first._replace(steps=result.steps), result)
        return jnp.where(again, 1, 2).astype(count.dtype), cold, kept

    return lax.while_loop(
        lambda state: state[0] < 2, advance, (jnp.zeros_like(start.steps), start, start)
    )[2]
