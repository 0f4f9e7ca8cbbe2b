"""What Newton's method takes, and how long it waits before it seeks a ray."""

import jax.numpy as jnp
from jax import Array

from ....._base.shapes import Bool
from ...._common import RUNNING, while_loop
from ...._staging import Target
from ...posed import Posed
from ...problem import Problem, Progress
from ..in_jax import InJax
from ..method import SMALL, DenseLimit, Options, Request, obstacle_to_entries
from .multipliers import minimize
from .rays import seek_ray

_LIMIT = DenseLimit(16_384, 2**29)  # a sparse problem that is made dense on request
_PATIENCE = 100  # steps in float32, after which a ray is sought for as many

_Run = tuple[Progress, Bool[Array, ""], Bool[Array, ""]]


def iterate(posed: Posed, start: Progress, max_steps: int | Array) -> Progress:
    """In float32 it pauses once to seek a ray. The loop compiles the steps once."""
    if posed.problem.c.dtype == jnp.float64:
        return minimize(posed, start, max_steps)

    def advance(run: _Run) -> _Run:
        progress, pauses, _ = run
        last_step = jnp.where(
            pauses, jnp.minimum(start.steps + _PATIENCE, max_steps), max_steps
        )
        progress = minimize(posed, progress, last_step)
        last_step = jnp.minimum(progress.steps + _PATIENCE, max_steps)
        is_due = pauses & (progress.status == RUNNING)
        progress = seek_ray(posed, progress, last_step, is_due=is_due)
        resumes = pauses & (progress.status == RUNNING) & (progress.steps < max_steps)
        return progress, jnp.array(False), resumes

    first = start, jnp.logical_not(posed.rule.rows_only), jnp.array(True)
    return while_loop(lambda run: run[2], advance, first)[0]


class Newton(InJax):
    name = "newton"
    is_dense = True

    def obstacle(self, request: Request, target: Target, problem: Problem) -> str | None:
        excess = None if problem.is_dense else _LIMIT.excess(problem.n, problem.m)
        return obstacle_to_entries(request, problem) or excess

    def is_suited(self, request: Request, target: Target, problem: Problem) -> bool:
        return problem.is_dense or not SMALL.excess(problem.n, problem.m)

    def iterate(self, posed: Posed, start: Progress, options: Options) -> Progress:
        return iterate(posed, start, options.max_steps)
