"""Has Clarabel try harder and harder, until its answer passes our own tests."""

import jax.numpy as jnp
from jax import Array

from .._common import RUNNING, all_finite, largest, quotient, select, while_loop
from .._solution import Status
from . import sparse
from .derivative import Optimality, polish_root
from .equilibration import Scaling
from .matrices import multiply, term_sizes
from .methods import Request
from .problem import Iterate, Problem, Progress
from .termination import Rule, as_obstacle, as_ray

# The first attempt only polishes a warm start. Each later one is an effort of Clarabel's.
_GUESS = -1
_POLISH_STEPS = 3, 1, 3, 20  # of each attempt


def _complementary(problem: Problem, rule: Rule, point: Iterate) -> Iterate:
    """Of each inequality's y and s, drops the one that the rule will miss less."""
    layout, (x, y, s) = problem.cone._rows(), point
    rows, columns, _ = rule.sizes(problem, point, multiply(problem.P, x))
    is_active = s <= y * rows * term_sizes(problem.A, quotient(jnp.ones_like(x), columns))
    is_inequality = layout.entrywise & (layout.rigidity == 0)
    return Iterate(
        x,
        jnp.where(is_inequality & ~is_active, 0, y),
        jnp.where(is_inequality & is_active, 0, s),
    )


def by_clarabel(
    request: Request,
    problem: Problem,
    scaling: Scaling,
    rule: Rule,
    start: Progress,
    max_steps: int,
) -> Progress:
    system = Optimality(problem, scaling._replace(cone=None), request)  # type: ignore[arg-type]

    def goes_on(state: tuple[Array, Progress]) -> Array:
        effort, progress = state
        return (
            (progress.status == RUNNING)
            & (progress.steps < max_steps)
            & (effort - _GUESS < len(_POLISH_STEPS))
        )

    def attempt(state: tuple[Array, Progress]) -> tuple[Array, Progress]:
        # Under vmap this also runs for problems that are done, which must cost no call.
        (effort, old), is_open = state, goes_on(state)
        allowed = jnp.where(is_open & (effort != _GUESS), max_steps - old.steps, 0)
        found, claim, steps = sparse.candidate(problem, scaling, effort, allowed, rule.bits)
        x, y, s = map(jnp.multiply, found, scaling.units)
        found = Iterate(x, y, jnp.where(problem.masked, problem.b, s))
        found, steps = select(effort == _GUESS, old.point, found), old.steps + steps
        is_obstacle, obstacle = as_obstacle(problem, scaling, rule.bits, found.y)
        is_ray, ray = as_ray(problem, scaling, rule.bits, found.x)
        is_obstacle &= claim == int(Status.INFEASIBLE)

        root = system.root(_complementary(problem, rule, found))
        point = system.point(root, in_cones=True)
        passes = rule.is_met(rule.errors(problem, point))
        is_near = (claim == int(Status.SOLVED)) | ((claim == RUNNING) & (steps < max_steps))
        most = jnp.array(_POLISH_STEPS, jnp.int32)[effort - _GUESS]
        root, is_mended = polish_root(
            system, rule, root, is_open & is_near & ~passes, True, most
        )
        point = select(is_mended, system.point(root, in_cones=True), point)

        # Rounding can give an unbounded problem a huge solution, which is then a ray too.
        status = jnp.select(
            [is_ray, passes | is_mended, is_obstacle],
            [int(Status.UNBOUNDED), int(Status.SOLVED), int(Status.INFEASIBLE)],
            RUNNING,
        ).astype(jnp.int32)
        point = point._replace(
            x=jnp.where(status == int(Status.UNBOUNDED), ray, point.x),
            y=jnp.where(status == int(Status.INFEASIBLE), obstacle, point.y),
        )
        return effort + 1, Progress(
            select(all_finite(point), point, old.point), status, steps
        )

    has_guess = largest(jnp.concatenate(start.point)) > 0
    return while_loop(
        goes_on, attempt, (jnp.where(has_guess, _GUESS, 0).astype(jnp.int32), start)
    )[1]
