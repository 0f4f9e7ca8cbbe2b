"""Runs a method whose loop is in JAX, in the best arithmetic that the platform has."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.numerics import nan_unless
from ..._base.shapes import Bool, Int, Scalar
from .._common import RUNNING, all_finite, cast, select, while_loop
from .._solution import Status
from .._staging import Target
from .._traced import Traced
from .admm import admm
from .arguments import is_convex
from .by_clarabel import by_clarabel
from .derivative import Optimality, polish_root, widened, within_range
from .equilibration import Scaling, equilibrate
from .matrices import Vector
from .methods import CLARABEL, NEWTON, SPLITTING, Request
from .newton import newton
from .normal_equations import by_conjugate_gradients
from .problem import Iterate, Problem, Progress
from .rays import seek_ray
from .termination import Rule

_FIRST, _RESUMED, _SEEKING_A_POINT, _DONE = range(4)
_PATIENCE = 100  # Newton steps in float32, after which a ray is sought


class Options(NamedTuple):
    request: Request
    max_steps: int
    checks_convexity: bool


class Outcome(NamedTuple):
    """What the user gets, then the units and the root that the derivative needs."""

    point: Iterate
    objective: Scalar
    status: Int[Array, ""]
    steps: Int[Array, ""]
    scaling: Scaling
    root: Vector  # zero, unless the problem is solved

    @classmethod
    def types(cls, problem: Problem) -> "Outcome":
        n, m = problem.c.size, problem.b.size
        kinds: list[Any] = [
            jax.ShapeDtypeStruct(shape, problem.c.dtype)
            for shape in [(n,), (m,), (), (n + m,)]
        ]
        x, y, real, root = kinds
        count: Any = jax.ShapeDtypeStruct((), jnp.int32)
        scaling = Scaling(y, x, None, real, real, real)  # type: ignore[arg-type]
        return cls(Iterate(x, y, y), real, count, count, scaling, root)


def solve_in_jax(
    target: Target,
    problem: Problem,
    options: Options,
    factorize: Traced | None,
    tolerance: Scalar,
    start: Iterate | None,
) -> Outcome:
    request, max_steps, checks_convexity = options
    is_finite = all_finite(problem.cone._nearest_in_dual(-problem.b))
    problem = request.prepared(problem)
    is_finite &= all_finite(problem)
    status = jnp.where(is_finite, RUNNING, int(Status.NON_FINITE_INPUT))
    if checks_convexity:
        status = jnp.where(
            is_finite & ~is_convex(problem.P), int(Status.NOT_CONVEX), status
        )
    is_accepted = status == RUNNING
    zeros = Iterate(*map(jnp.zeros_like, (problem.c, problem.b, problem.b)))
    progress = Progress(start or zeros, status.astype(jnp.int32), jnp.int32(0))

    (point, status, steps), scaling, root = _iterate(
        target, request, problem, tolerance, max_steps, factorize, progress
    )
    status = jnp.where(status == RUNNING, int(Status.OUT_OF_STEPS), status)
    x, y, s = select(is_accepted & all_finite(point), point, zeros)
    objective = problem.objective(x) + nan_unless(is_accepted, x.dtype)
    objective = jnp.where(status == int(Status.INFEASIBLE), jnp.inf, objective)
    objective = jnp.where(status == int(Status.UNBOUNDED), -jnp.inf, objective)
    point = Iterate(x, y, jnp.where(problem.masked & is_accepted, jnp.inf, s))
    root = jnp.where(status == int(Status.SOLVED), root, 0)
    return Outcome(point, objective, status, steps, scaling, root)


def _iterate(
    target: Target,
    request: Request,
    problem: Problem,
    tolerance: Scalar,
    max_steps: int,
    factorize: Traced | None,
    start: Progress,
) -> tuple[Progress, Scaling, Vector]:
    dtype = problem.c.dtype
    info = jnp.finfo(dtype)
    methods: dict[str | None, Callable[..., Progress]] = {
        NEWTON: newton,
        CLARABEL: partial(by_clarabel, request),
        SPLITTING: partial(
            admm,
            (lambda *pair: factorize(pair))
            if factorize
            else partial(by_conjugate_gradients, problem),
        ),
    }
    method = methods[request.method]
    if request.method != SPLITTING:  # factorizations use up float32's digits
        problem, start, tolerance = widened(target, problem, (problem, start, tolerance))
    scaling = equilibrate(problem, float(info.eps))
    rule = Rule.of(problem, tolerance, info.bits)

    def attempt(phase: Array, start: Progress) -> Progress:
        rows_only = phase == _SEEKING_A_POINT
        posed = replace(problem, c=jnp.where(rows_only, 0, problem.c))
        run = partial(method, posed, scaling, rule._replace(rows_only=rows_only), start)
        if method is not newton or problem.c.dtype == jnp.float64:
            return run(max_steps)
        is_early = phase == _FIRST
        progress = run(jnp.where(is_early, min(max_steps, _PATIENCE), max_steps))
        return seek_ray(problem, scaling, info.bits, progress, is_early, max_steps)

    point, status, steps = _in_phases(attempt, start, max_steps)
    system = Optimality(problem, scaling._replace(cone=None), request)  # type: ignore[arg-type]
    wide, rule, point = widened(target, problem, (system, rule, point))
    root = wide.root(point)
    if wide.is_cheap_to_polish:
        point, root = _polished(wide, rule, point, status == int(Status.SOLVED))
    progress, scaling = cast((Progress(point, status, steps), system.scaling), dtype)
    return progress, scaling, within_range(root, dtype)


def _polished(
    system: Optimality, rule: Rule, point: Iterate, solved: Bool[Array, ""]
) -> tuple[Iterate, Vector]:
    """The point to return, and the root at which to differentiate.

    With huge multipliers, even the exact solution may miss the gap once it is rounded.
    """
    root, passes = polish_root(system, rule, system.root(point), solved)
    return select(passes, system.point(root, in_cones=True), point), root


def _in_phases(
    attempt: Callable[[Array, Progress], Progress], start: Progress, max_steps: int
) -> Progress:
    """A direction of descent proves a problem unbounded only if some point is feasible.

    So it is followed by an attempt with no cost. The loop compiles the method just once.
    """

    def advance(
        state: tuple[Array, Progress, Progress],
    ) -> tuple[Array, Progress, Progress]:
        phase, begin, earlier = state
        result = attempt(phase, begin)
        resumes = (
            (phase == _FIRST) & (result.status == RUNNING) & (result.steps < max_steps)
        )
        has_ray = (phase != _SEEKING_A_POINT) & (result.status == int(Status.UNBOUNDED))
        confirmed = (phase == _SEEKING_A_POINT) & (result.status == int(Status.SOLVED))
        following = jnp.where(
            resumes, _RESUMED, jnp.where(has_ray, _SEEKING_A_POINT, _DONE)
        )
        cold = start._replace(
            point=jax.tree.map(jnp.zeros_like, start.point), steps=result.steps
        )
        kept = select(confirmed, earlier._replace(steps=result.steps), result)
        return following.astype(phase.dtype), select(resumes, result, cold), kept

    first = jnp.int32(_FIRST), start, start
    return while_loop(lambda state: state[0] != _DONE, advance, first)[2]
