"""What the methods whose loops are in JAX share, in the best arithmetic of the platform."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...._base.numerics import nan_unless
from ...._base.shapes import Bool, Int, Scalar
from ..._common import RUNNING, T, all_finite, cast, select, while_loop
from ..._constants import INEXACT, SPREAD
from ..._solution import Status
from ..._staging import Target
from ..arguments import is_convex
from ..conditions import Conditions, polish_root, within_range
from ..factorization import MAX_FORMED, Inversion, solve_in_jax
from ..matrices import Vector, multiply
from ..posed import Posed
from ..problem import Iterate, Problem, Progress
from ..rule import Rule
from .method import Method, Options, Result


def widened(target: Target, problem: Problem, tree: T) -> T:
    """float64 where the platform has it. An operator has been traced in its own dtype."""
    is_refused = target.platform != "cpu" and "pallas" in problem.cone._implementations()
    widens = target.has_float64 and not problem.has_operator and not is_refused
    return cast(tree, jnp.float64) if widens else tree


class InJax(Method):
    """A subclass supplies the iteration. Checks, units, polish and derivatives are here."""

    iterates_widened = True  # factorizations use up float32's digits

    @abstractmethod
    def iterate(self, posed: Posed, start: Progress, options: Options) -> Progress:
        """UNBOUNDED here means only that there is a ray."""

    def prepared(self, problem: Problem) -> Problem:
        return problem.with_finite_bounds()

    def polishes_at_once(self, conditions: Conditions) -> bool:
        """Otherwise the polish is costly, and waits until a derivative is asked for."""
        problem = conditions.problem
        is_reduced = problem.is_dense and problem.c.dtype == jnp.float64
        return is_reduced or conditions.dim <= MAX_FORMED

    def solve_linearized(
        self, conditions: Conditions, how: Inversion, root: Vector, rhs: Vector
    ) -> Vector:
        return solve_in_jax(conditions, how, root, rhs)

    def polish(
        self, conditions: Conditions, rule: Rule, root: Vector, **options: Any
    ) -> tuple[Vector, Bool[Array, ""]]:
        """`polish_root`, with this method's linear solver."""
        how = Inversion(transpose=False, data_dtype=rule.dtype, slack=INEXACT)
        solve = partial(self.solve_linearized, conditions, how)
        return polish_root(conditions, rule, solve, root, **options)

    def solve(
        self, target: Target, problem: Problem, start: Iterate | None, options: Options
    ) -> Result:
        dtype, tolerance = problem.c.dtype, options.tolerance
        has_bounds = all_finite(problem.cone._nearest_in_dual(-problem.b))
        given = problem = self.prepared(problem)
        status = _admitted(problem, has_bounds, options)
        first = Progress(start or Iterate.zeros(problem), status, jnp.int32(0))
        if self.iterates_widened:
            problem, first, tolerance = widened(
                target, problem, (problem, first, tolerance)
            )
        posed = Posed.of(problem, tolerance, dtype)
        last = _with_rays_confirmed(partial(self.iterate, options=options), posed, first)
        last, root = self._finished(target, posed, last)
        last, scaling = cast((last, posed.scaling), dtype)
        point, objective, status = _reported(given, last, is_admitted=status == RUNNING)
        root = jnp.where(status == int(Status.SOLVED), within_range(root, dtype), 0)
        return Result(point, objective, status, last.steps, scaling, root)

    def _finished(
        self, target: Target, posed: Posed, last: Progress
    ) -> tuple[Progress, Vector]:
        """The point to return, and the root at which to differentiate.

        With huge multipliers, even the exact solution may miss the gap once it is rounded.
        """
        narrow = Conditions(posed.problem, posed.scaling), posed.rule, last.point
        conditions, rule, point = widened(target, posed.problem, narrow)
        root = conditions.root(point)
        if self.polishes_at_once(conditions):
            solved = last.status == int(Status.SOLVED)
            root, passes = self.polish(conditions, rule, root, is_wanted=solved)
            point = select(passes, conditions.point(root, in_cones=True), point)
        return last._replace(point=point), root

    def _as_solved(self, target: Target, conditions: Conditions) -> Conditions:
        prepared = Conditions(self.prepared(conditions.problem), conditions.scaling)
        return widened(target, conditions.problem, prepared)

    def polished(
        self, target: Target, conditions: Conditions, root: Vector, solved: Bool[Array, ""]
    ) -> Vector:
        conditions = self._as_solved(target, conditions)
        if self.polishes_at_once(conditions):
            return root
        start = root.astype(conditions.problem.c.dtype)
        rule = Rule.of(conditions.problem, jnp.ones_like(start[0]), root.dtype)
        polished, _ = self.polish(conditions, rule, start, is_wanted=solved)
        return within_range(polished, root.dtype)

    def invert(
        self,
        target: Target,
        conditions: Conditions,
        how: Inversion,
        root: Vector,
        rhs: Vector,
    ) -> Vector:
        conditions = self._as_solved(target, conditions)
        vectors = cast((root, rhs), conditions.problem.c.dtype)
        return self.solve_linearized(conditions, how, *vectors).astype(rhs.dtype)


def _admitted(
    problem: Problem, has_bounds: Bool[Array, ""], options: Options
) -> Int[Array, ""]:
    """RUNNING, or the status with which the problem is refused."""
    is_finite = has_bounds & all_finite(problem)
    status = jnp.int32(RUNNING)
    if options.checks_convexity:
        status = jnp.where(is_convex(problem.P), status, int(Status.NOT_CONVEX))
    return jnp.where(is_finite, status, int(Status.NON_FINITE_INPUT))


def _reported(
    problem: Problem, last: Progress, *, is_admitted: Bool[Array, ""]
) -> tuple[Iterate, Scalar, Int[Array, ""]]:
    """The point, the objective and the status, as the user gets them."""
    status = jnp.where(last.status == RUNNING, int(Status.OUT_OF_STEPS), last.status)
    x, y, s = select(
        is_admitted & all_finite(last.point), last.point, Iterate.zeros(problem)
    )
    objective = problem.objective(x) + nan_unless(is_admitted, x.dtype)
    objective = jnp.where(status == int(Status.INFEASIBLE), jnp.inf, objective)
    objective = jnp.where(status == int(Status.UNBOUNDED), -jnp.inf, objective)
    s = jnp.where(problem.masked & is_admitted, jnp.inf, s)
    return Iterate(x, y, s), objective, status


class _Run(NamedTuple):
    start: Progress
    seeks_a_point: Bool[Array, ""]
    is_due: Bool[Array, ""]
    last: Progress  # what the runs so far come to


def _cost_of_slacks(posed: Posed) -> Vector:
    """A c with c'x = y's but for a constant, where y is in the dual cone.

    That is bounded below, and keeps x from running off along a ray. Loose bounds get no
    part of y, or x would run to them.
    """
    problem, scaling, cone, _ = posed
    weights = jnp.where(problem.masked, -jnp.inf, 1 - problem.b / scaling.units.s / SPREAD)
    y = jnp.where(problem.relaxation.is_soft, 0, cone._nearest_in_dual(weights))
    return -multiply(problem.A, y * scaling.units.y, transpose=True)


def _with_rays_confirmed(
    iterate: Callable[[Posed, Progress], Progress], posed: Posed, start: Progress
) -> Progress:
    """A ray proves a problem unbounded only if some point is feasible.

    So it is followed by a run that seeks one. The loop compiles the method just once.
    """
    problem, other_cost = posed.problem, _cost_of_slacks(posed)

    def advance(run: _Run) -> _Run:
        smoothing = jax.tree.map(
            lambda a: jnp.where(run.seeks_a_point, 0, a), problem.relaxation.smoothing
        )
        sought = replace(
            problem,
            c=jnp.where(run.seeks_a_point, other_cost, problem.c),
            relaxation=problem.relaxation._replace(smoothing=smoothing),
        )
        rule = posed.rule._replace(
            rows_only=run.seeks_a_point, x_units=posed.scaling.units.x
        )
        last = iterate(posed._replace(problem=sought, rule=rule), run.start)
        has_ray = ~run.seeks_a_point & (last.status == int(Status.UNBOUNDED))
        is_confirmed = run.seeks_a_point & (last.status == int(Status.SOLVED))
        cold = Progress(jax.tree.map(jnp.zeros_like, start.point), start.status, last.steps)
        last = select(is_confirmed, run.last._replace(steps=last.steps), last)
        return _Run(cold, seeks_a_point=has_ray, is_due=has_ray, last=last)

    first = _Run(start, seeks_a_point=jnp.array(False), is_due=jnp.array(True), last=start)
    return while_loop(lambda run: run.is_due, advance, first).last
