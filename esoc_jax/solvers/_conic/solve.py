"""Convex quadratic problems over a cone."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import lineax as lx
from jax import Array
from jax.typing import ArrayLike

from ..._arguments.arrays import as_count
from ...cones import Cone
from .._common import as_positive, select, stop_gradient
from .._entry import entry_point
from .._implicit import with_derivatives, with_stationary_derivative
from .._solution import MOST_STEPS, ConicSolution, Status, with_reason
from . import methods
from .arguments import as_problem, as_start, check_start
from .convexity import is_left_to_check
from .derivative import Optimality
from .matrices import Operator, symmetric_part
from .normal_equations import trace_factorize
from .problem import Iterate, Problem
from .rewriting import Wishes, as_wishes, rewritten

_DEFAULT_TOLERANCES = {"float64": 1e-6, "float32": 1e-4}


def solve_conic(
    P: ArrayLike | lx.AbstractLinearOperator | None,
    c: ArrayLike,
    A: ArrayLike | lx.AbstractLinearOperator,
    b: ArrayLike,
    cone: Cone,
    *,
    method: str | None = None,
    tolerance: ArrayLike | None = None,
    max_steps: int = 20_000,
    warm_start: ConicSolution | None = None,
    factorize: Callable[[Array, Array], Callable[[Array], Array]] | None = None,
    smoothing: ArrayLike | None = None,
    penalty: ArrayLike | None = None,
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
            operator. On a CPU, the zeros of an array are put to use too.
        b: Shape `(m,)`. `+inf` means no constraint, where the cone takes it as a mask.
        cone: A cone with `dim == m`.
        method: Leave it unset, to choose by structure, cone and platform. One of
            `"interior_point"`, `"clarabel"`, `"newton"` and `"splitting"` insists.
        tolerance: The bound on the residual of each row and each column, relative to the
            size of its own terms, and on the gap. The default is 1e-6 in float64 and 1e-4
            in float32.
        max_steps: The most iterations to take.
        warm_start: The solution of a similar problem, to start from. One that is all
            zeros means no start, for the first step of a loop.
        factorize: For structure that you can exploit. `factorize(weights, shift)` returns
            a function that solves `(P + diag(shift) + A' diag(weights) A) x = rhs`. It
            replaces conjugate gradients in the splitting method.
        smoothing: A positive τ, as in `K.project`. The cone gives way to its barrier, so
            the solution is smooth in the data, and a linear program has useful gradients.
        penalty: A positive ρ, or one for each row. Makes the constraints soft: then
            `b - Ax + e` is in the cone, at the price `sum(ρ * abs(e))`. `inf` keeps a
            row hard.

    Returns:
        The primal and dual solutions, with a status.

    Examples:
        >>> from esoc_jax.solvers import solve_conic
        >>> K = cones.ExtendedSecondOrder(2, 2)
        >>> target = jnp.array([0.0, 7.0, 3.0, 4.0])  # find its nearest point in K
        >>> solution = solve_conic(jnp.eye(4), -target, -jnp.eye(4), jnp.zeros(4), K)
        >>> print(solution.success, solution.x.round(2))
        True [2.5 7.  1.5 2. ]

        With these operators the matrix of each step is diagonal:

        >>> import jax, lineax as lx
        >>> eye = lx.IdentityLinearOperator(jax.eval_shape(lambda: target))
        >>> def factorize(weights, shift):
        ...     return lambda rhs: rhs / (1 + shift + weights)
        >>> solution = solve_conic(eye, -target, -eye, 0 * target, K, factorize=factorize)
        >>> print(solution.x.round(2))
        [2.5 7.  1.5 2. ]
    """
    problem = as_problem(P, c, A, b, cone)
    checks_convexity = is_left_to_check(problem.P)
    check_start(warm_start, problem)
    wishes = as_wishes(smoothing, penalty, problem)
    dtype = problem.c.dtype
    if tolerance is None:
        tolerance = _DEFAULT_TOLERANCES[dtype.name]
    tolerance = as_positive(tolerance, "tolerance", dtype)
    with jax.default_matmul_precision("highest"):
        traced = factorize and trace_factorize(factorize, problem.b, problem.c)
        request = methods.as_request(
            method,
            problem,
            has_factorize=bool(factorize),
            is_smoothed=smoothing is not None,
        )
        max_steps = min(as_count(max_steps, "max_steps", 1), MOST_STEPS)
        options = methods.Options(
            tolerance,
            max_steps,
            traced,
            checks_convexity=checks_convexity,
            is_default=method is None,
        )
        return _solve(request, problem, wishes, warm_start, options)


@entry_point
def _solve(
    request: methods.Request,
    problem: Problem,
    wishes: Wishes,
    warm_start: ConicSolution | None,
    options: methods.Options,
) -> ConicSolution:
    if not isinstance(problem.P, Operator | None):
        problem = replace(problem, P=symmetric_part(problem.P))
    start = None if warm_start is None else as_start(warm_start, problem)
    if not (enlarged := rewritten(problem, wishes, request)):
        return _differentiable(request, problem, start, options)
    problem, lift, lower = enlarged
    found = _differentiable(request, problem, start and lift(start), options)
    results = lower(Iterate(found.x, found.y, found.s), found.objective)
    (x, y, s), objective = select(found.success, results, stop_gradient(results))
    return found._replaced(x=x, y=y, s=s, objective=objective)


def _differentiable(
    request: methods.Request,
    problem: Problem,
    start: Iterate | None,
    options: methods.Options,
) -> ConicSolution:
    found = _with_violations(
        stop_gradient(problem), methods.solve(request, problem, start, options)
    )
    solved = found.status == int(Status.SOLVED)
    system = Optimality(problem, found.scaling, request, solved)
    outputs = found.point, found.objective if problem.relaxation.is_smoothed else None
    root, (point, objective) = with_derivatives(system, found.root, outputs, solved)
    if objective is None:
        objective = with_stationary_derivative(
            Optimality.lagrangian, found.objective, system, solved, point, root
        )
    steps = with_reason(found.steps, found.reason)
    return ConicSolution(point.x, found.status, steps, point.y, point.s, objective)


def _with_violations(problem: Problem, found: methods.Result) -> methods.Result:
    """Their price joins the objective, and the root names the rows that have one."""
    relaxation, cone, s = problem.relaxation, problem.cone, found.point.s
    if relaxation.limits is None:
        return found
    x, v = jnp.split(found.root, [problem.n])
    scaled = relaxation.in_units(*found.scaling.units[1:])
    v = scaled.clear_of_limits(cone, v, relaxation.into_cone(cone, s) != s)
    objective = found.objective + relaxation.price(cone, s)
    return found._replace(objective=objective, root=jnp.append(x, v))
