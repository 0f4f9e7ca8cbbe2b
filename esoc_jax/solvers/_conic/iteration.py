"""Runs the method that suits a problem, in the best arithmetic that the platform has."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._base.shapes import Scalar
from .._common import cast, select
from .._solution import Status
from .._staging import Target, staged
from .._traced import Traced
from .admm import admm
from .derivative import Optimality, polish_point, widened
from .equilibration import Scaling, equilibrate
from .newton import newton
from .normal_equations import by_conjugate_gradients
from .problem import Problem, Progress
from .termination import Rule


def iterate(
    problem: Problem,
    start: Progress,
    tolerance: Scalar,
    max_steps: int,
    factorize: Traced | None,
) -> tuple[Progress, Scaling]:
    n, m = problem.c.size, problem.b.size
    scaling = Scaling(problem.b, problem.c, None, *[tolerance] * 3)  # type: ignore[arg-type]
    arguments = problem, tolerance, max_steps, factorize, start
    return staged(_iterate, *arguments, like=(start, scaling), size=n * (n + m))


def _iterate(
    target: Target,
    problem: Problem,
    tolerance: Scalar,
    max_steps: int,
    factorize: Traced | None,
    start: Progress,
) -> tuple[Progress, Scaling]:
    dtype = problem.c.dtype
    info = jnp.finfo(dtype)
    if factorize is not None:
        method = partial(admm, lambda *pair: factorize(pair))
    elif not problem.is_dense:
        method = partial(admm, partial(by_conjugate_gradients, problem))
    else:  # Newton's matrices use up float32's digits
        method = partial(newton)
        problem, start, tolerance = widened(target, problem, (problem, start, tolerance))
    scaling = equilibrate(problem, float(info.eps))
    rule = Rule.of(problem, tolerance, info.bits)

    def attempt(rows_only: Array, start: Progress) -> Progress:
        posed = replace(problem, c=jnp.where(rows_only, 0, problem.c))
        return method(posed, scaling, rule._replace(rows_only=rows_only), start, max_steps)

    point, status, steps = _with_feasibility_checked(attempt, start)
    system = Optimality(problem, scaling._replace(cone=None))  # type: ignore[arg-type]
    if system.is_factorized:
        arguments = widened(target, problem, (system, rule, point))
        point = polish_point(*arguments, status == int(Status.SOLVED))
    return cast((Progress(point, status, steps), system.scaling), dtype)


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
