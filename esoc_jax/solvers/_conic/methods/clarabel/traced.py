"""Has Clarabel try harder and harder, until its answer passes our own tests in JAX.

This stands in for `solver.h` where the kernel is missing or barred.
"""

import jax.numpy as jnp
from jax import Array

from ...._common import RUNNING, all_finite, largest, quotient, select, while_loop
from ...._constants import CLARABEL_EFFORTS, POLISH_STEPS
from ...._solution import Status
from ...._staging import Target
from ...certificates import as_contradiction, as_ray
from ...conditions import Conditions
from ...factorization import Inversion
from ...matrices import Vector, multiply, term_sizes
from ...posed import Posed
from ...problem import Iterate, Problem, Progress
from ...rule import Rule
from ..in_jax import InJax
from ..method import Options, Request, obstacle_to_host
from ..native import obstacle_to_clarabel
from . import callbacks

# The first attempt only polishes a warm start. Each later one is an effort of Clarabel's.
_GUESS = -1
# The most steps of each attempt's polish.
_POLISH_STEPS = 3, 1, 3, POLISH_STEPS
# Up to this n² (n + m), dense arithmetic takes less time than a call of Clarabel.
_QUICKLY_DENSE = 4_000_000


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


class ClarabelWithoutKernel(InJax):
    name = "clarabel"

    def obstacle(self, request: Request, target: Target, problem: Problem) -> str | None:
        if target.has_mixed_mesh:
            return (
                "calls back into Python, which JAX refuses on a mesh that is partly "
                "automatic"
            )
        return obstacle_to_clarabel(target, problem) or obstacle_to_host(
            request, target, problem
        )

    def is_suited(self, request: Request, target: Target, problem: Problem) -> bool:
        n, m = problem.n, problem.m
        return not problem.is_dense and n * n * (n + m) > _QUICKLY_DENSE

    def polishes_at_once(self, conditions: Conditions) -> bool:
        return False

    def solve_linearized(
        self, conditions: Conditions, how: Inversion, root: Vector, rhs: Vector
    ) -> Vector:
        """The Jacobian and its transpose come down to one symmetric system in dx and dy."""
        problem, scaling = conditions.problem, conditions.scaling
        rows, columns, n = scaling.rows, scaling.columns, problem.n
        dual, primal = jnp.split(rhs, [n])
        if how.transpose:
            dual += columns * multiply(problem.A, rows * primal, transpose=True)
        dx, dy = callbacks.solve_linearized(problem, scaling, root[n:], dual, primal, how)
        moved = 0 if how.transpose else rows * multiply(problem.A, columns * dx)
        return jnp.concatenate([dx, dy + (moved - primal)])

    def iterate(self, posed: Posed, start: Progress, options: Options) -> Progress:
        problem, scaling, _, rule = posed
        conditions, max_steps = Conditions(problem, scaling), options.max_steps

        def goes_on(state: tuple[Array, Progress]) -> Array:
            effort, progress = state
            return (
                (progress.status == RUNNING)
                & (progress.steps < max_steps)
                & (effort < CLARABEL_EFFORTS)
            )

        def attempt(state: tuple[Array, Progress]) -> tuple[Array, Progress]:
            # Under vmap this also runs for problems that are done, which must cost no call.
            (effort, old), is_open = state, goes_on(state)
            allowed = jnp.where(is_open & (effort != _GUESS), max_steps - old.steps, 0)
            found, claim, steps = callbacks.candidate(
                problem, scaling, effort, allowed, rule.dtype
            )
            x, y, s = map(jnp.multiply, found, scaling.units)
            found = Iterate(x, y, jnp.where(problem.masked, problem.b, s))
            found, steps = select(effort == _GUESS, old.point, found), old.steps + steps
            is_contradiction, contradiction = as_contradiction(posed, found.y)
            is_ray, ray = as_ray(posed, found.x, found.y)
            is_contradiction &= claim == int(Status.INFEASIBLE)

            root = conditions.root(_complementary(problem, rule, found))
            point = conditions.point(root, in_cones=True)
            passes = rule.is_met(rule.errors(problem, point))
            is_near = (claim == int(Status.SOLVED)) | (
                (claim == RUNNING) & (steps < max_steps)
            )
            most = jnp.array(_POLISH_STEPS, jnp.int32)[effort - _GUESS]
            root, is_mended = self.polish(
                conditions,
                rule,
                root,
                is_wanted=is_open & is_near & ~passes,
                only_to_pass=True,
                max_steps=most,
            )
            point = select(is_mended, conditions.point(root, in_cones=True), point)

            # Rounding can give an unbounded problem a huge solution, which is a ray too.
            status = jnp.select(
                [is_ray, passes | is_mended, is_contradiction],
                [int(Status.UNBOUNDED), int(Status.SOLVED), int(Status.INFEASIBLE)],
                RUNNING,
            ).astype(jnp.int32)
            point = point._replace(
                x=jnp.where(status == int(Status.UNBOUNDED), ray, point.x),
                y=jnp.where(status == int(Status.INFEASIBLE), contradiction, point.y),
            )
            return effort + 1, Progress(
                select(all_finite(point), point, old.point), status, steps
            )

        has_guess = largest(jnp.concatenate(start.point)) > 0
        return while_loop(
            goes_on, attempt, (jnp.where(has_guess, _GUESS, 0).astype(jnp.int32), start)
        )[1]
