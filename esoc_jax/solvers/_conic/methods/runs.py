"""A method in JAX may need a second run. One loop holds both, so it compiles just once.

A ray proves a problem unbounded only if some point is feasible, so a run seeks one. A
polish that fails may have the wrong active set, so a run goes on to a tighter tolerance.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from ...._base.shapes import Bool, Int, Scalar
from ..._common import RUNNING, cast, select, while_loop
from ..._constants import RESIDUE_BY_BITS, SPREAD
from ..._solution import Status
from ..conditions import rounding_of
from ..matrices import Vector, multiply
from ..posed import Posed
from ..problem import Progress

_SOLVES, _SEEKS_A_POINT, _TIGHTENS, _IS_OVER = range(4)
# A polish has failed if it leaves so many times the rounding.
_MOST_ROUNDINGS = 4
# A tighter run may take so many times the steps of the first, and so many more.
_TIGHTER_SHARE, _TIGHTER_STEPS = 2, 30


class Finish(NamedTuple):
    progress: Progress  # with the point to return
    root: Vector  # at which to differentiate
    error: Scalar  # that the polish has left


class _Run(NamedTuple):
    goal: Int[Array, ""]
    start: Progress
    best: Finish  # what the runs so far come to


def _cost_of_slacks(posed: Posed) -> Vector:
    """A c with c'x = y's but for a constant, where y is in the dual cone.

    That is bounded below, and keeps x from running off along a ray. Loose bounds get no
    part of y, or x would run to them.
    """
    problem, scaling, cone, _ = posed
    weights = jnp.where(problem.masked, -jnp.inf, 1 - problem.b / scaling.units.s / SPREAD)
    y = jnp.where(problem.relaxation.is_soft, 0, cone._nearest_in_dual(weights))
    return -multiply(problem.A, y * scaling.units.y, transpose=True)


def _posed_for(goal: Int[Array, ""], posed: Posed, tighter: float) -> Posed:
    problem, seeks_a_point = posed.problem, goal == _SEEKS_A_POINT
    problem = replace(
        problem,
        c=jnp.where(seeks_a_point, _cost_of_slacks(posed), problem.c),
        relaxation=problem.relaxation.exact_if(seeks_a_point),
    )
    rule = posed.rule._replace(
        tolerance=jnp.where(goal == _TIGHTENS, tighter, posed.rule.tolerance),
        is_tighter=goal == _TIGHTENS,
        rows_only=seeks_a_point,
        x_units=posed.scaling.units.x,
    )
    return posed._replace(problem=problem, rule=rule)


def run_to_the_end(
    iterate: Callable[[Posed, Progress], Progress],
    finish: Callable[[Progress, Bool[Array, ""]], Finish],
    posed: Posed,
    start: Progress,
    max_steps: int,
    wide: DTypeLike,
) -> Finish:
    """`iterate` counts up to `max_steps`. `finish` polishes a point that is near enough.

    `wide` is the dtype of what `finish` returns.
    """
    dtype = posed.problem.c.dtype
    tighter = max(_MOST_ROUNDINGS * rounding_of(posed.rule, dtype), RESIDUE_BY_BITS[0])

    def advance(run: _Run) -> _Run:
        goal, start, best = run
        # The steps that a tighter run may not take count as taken.
        allowed = (1 + _TIGHTER_SHARE) * start.steps + _TIGHTER_STEPS
        withheld = jnp.where(goal == _TIGHTENS, jnp.maximum(max_steps - allowed, 0), 0)
        last = iterate(
            _posed_for(goal, posed, tighter), start._replace(steps=start.steps + withheld)
        )
        last = last._replace(steps=last.steps - withheld)
        is_solved = last.status == int(Status.SOLVED)
        is_near = jnp.where(
            goal == _TIGHTENS, is_solved | (last.status <= RUNNING), is_solved
        )
        found = finish(last, is_near & ((goal == _SOLVES) | (goal == _TIGHTENS)))

        is_better = (found.progress.status == int(Status.SOLVED)) & (
            found.error < best.error
        )
        keeps = jnp.where(
            goal == _TIGHTENS, ~is_better, (goal == _SEEKS_A_POINT) & is_solved
        )
        best = select(keeps, best, found)
        best = best._replace(progress=best.progress._replace(steps=last.steps))

        has_ray = (goal == _SOLVES) & (last.status == int(Status.UNBOUNDED))
        has_failed = (goal == _SOLVES) & is_solved & (found.error > tighter)
        has_failed &= (posed.rule.tolerance > tighter) & (last.steps < max_steps)
        goal = jnp.where(
            has_ray, _SEEKS_A_POINT, jnp.where(has_failed, _TIGHTENS, _IS_OVER)
        )
        # Under vmap the loop goes on for a member that is done, which must cost no step.
        status = jnp.where(goal == _IS_OVER, int(Status.SOLVED), RUNNING).astype(jnp.int32)
        point = jax.tree.map(lambda a: jnp.where(has_ray, 0, a), last.point)
        return _Run(goal.astype(jnp.int32), Progress(point, status, last.steps), best)

    root = jnp.zeros(posed.problem.n + posed.problem.m, wide)
    none = Finish(cast(start, wide), root, root[0])
    first = _Run(jnp.int32(_SOLVES), start, none)
    return while_loop(lambda run: run.goal != _IS_OVER, advance, first).best
