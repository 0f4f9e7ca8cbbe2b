"""Hands a problem to its method, once the platform is known."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
from jax import lax

from ..._base.shapes import Scalar
from .._solution import Status
from .._staging import Target, staged
from .._traced import Traced
from . import native
from .iteration import Options, Outcome, solve_in_jax
from .methods import INTERIOR_POINT
from .problem import Iterate, Problem


def run_chosen_method(
    problem: Problem,
    start: Iterate | None,
    tolerance: Scalar,
    options: Options,
    factorize: Traced | None,
) -> Outcome:
    n, m = problem.c.size, problem.b.size
    return staged(
        _run,
        *(problem, options, factorize, tolerance, start),
        like=Outcome.types(problem),
        size=n * (n + m),
        is_kernel=_is_native,
    )


def _is_native(target: Target, problem: Problem, options: Options, *_: object) -> bool:
    return options.request.choose(target, problem) == INTERIOR_POINT


def _run(
    target: Target,
    problem: Problem,
    options: Options,
    factorize: Traced | None,
    tolerance: Scalar,
    start: Iterate | None,
) -> Outcome:
    request, max_steps, checks_convexity = options
    chosen = request.settled(target, problem)

    def natively(problem: Problem) -> Outcome:
        like = Outcome.types(problem)
        return native.solve(problem, start, tolerance, max_steps, checks_convexity, like)

    if chosen.method == INTERIOR_POINT:
        return natively(problem)
    first = solve_in_jax(
        target, problem, options._replace(request=chosen), factorize, tolerance, start
    )
    if not request.has_second_try(target, problem):
        return first
    is_open = (first.status == int(Status.OUT_OF_STEPS)) & (first.steps < max_steps)
    # Under vmap both branches run. A NaN has the kernel refuse a problem at once.
    again = replace(problem, c=jnp.where(is_open, problem.c, jnp.nan))
    return lax.cond(is_open, partial(natively, again), lambda: first)
