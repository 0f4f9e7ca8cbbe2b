"""Runs the method that suits a problem, in the best arithmetic that the platform has."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.shapes import Bool, Scalar
from .._common import RUNNING, cast, select, while_loop
from .._solution import Status
from .._staging import Target, staged
from .._traced import Traced
from .admm import admm
from .derivative import Optimality, polish_root, widened, within_range
from .equilibration import Scaling, equilibrate
from .matrices import Vector
from .newton import newton
from .normal_equations import by_conjugate_gradients
from .problem import Iterate, Problem, Progress
from .rays import seek_ray
from .termination import Rule

_FIRST, _RESUMED, _SEEKING_A_POINT, _DONE = range(4)
_PATIENCE = 100  # Newton steps in float32, after which a ray is sought


def iterate(
    problem: Problem,
    start: Progress,
    tolerance: Scalar,
    max_steps: int,
    factorize: Traced | None,
) -> tuple[Progress, Scaling, Vector]:
    """Also returns the units and the root that the derivative needs."""
    n, m = problem.c.size, problem.b.size
    scaling = Scaling(problem.b, problem.c, None, *[tolerance] * 3)  # type: ignore[arg-type]
    root = jnp.concatenate([problem.c, problem.b])
    arguments = problem, tolerance, max_steps, factorize, start
    return staged(_iterate, *arguments, like=(start, scaling, root), size=n * (n + m))


def _iterate(
    target: Target,
    problem: Problem,
    tolerance: Scalar,
    max_steps: int,
    factorize: Traced | None,
    start: Progress,
) -> tuple[Progress, Scaling, Vector]:
    dtype = problem.c.dtype
    info = jnp.finfo(dtype)
    method: Callable[..., Progress] = newton
    if factorize is not None:
        method = partial(admm, lambda *pair: factorize(pair))
    elif not problem.is_dense:
        method = partial(admm, partial(by_conjugate_gradients, problem))
    else:  # Newton's matrices use up float32's digits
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
    system = Optimality(problem, scaling._replace(cone=None))  # type: ignore[arg-type]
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
