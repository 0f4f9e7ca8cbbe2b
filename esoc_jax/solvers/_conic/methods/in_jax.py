"""What the methods whose loops are in JAX share, in the best arithmetic of the platform."""

from abc import abstractmethod
from functools import partial

import jax.numpy as jnp
from jax import Array

from ...._base.numerics import nan_unless
from ...._base.shapes import Bool, Int, Scalar
from ..._common import RUNNING, T, all_finite, cast, select
from ..._polish import Verdict
from ..._solution import Status
from ..._staging import Target
from ..conditions import Conditions, polish_root, within_range
from ..convexity import is_convex
from ..factorization import MAX_FORMED, Inversion, solve_in_jax
from ..matrices import Vector
from ..posed import Posed
from ..problem import Iterate, Problem, Progress
from ..rule import Rule
from .method import Method, Options, Result
from .runs import Finish, run_to_the_end


def widened(target: Target, problem: Problem, tree: T) -> T:
    """float64 where the platform has it. An operator has been traced in its own dtype."""
    is_refused = target.platform != "cpu" and "pallas" in problem.cone._implementations()
    widens = target.has_float64 and not problem.has_operator and not is_refused
    return cast(tree, jnp.float64) if widens else tree


def _polishes_at_once(conditions: Conditions) -> bool:
    """Otherwise the polish is costly, and waits until a derivative is asked for."""
    problem = conditions.problem
    is_reduced = problem.is_dense and problem.c.dtype == jnp.float64
    return is_reduced or conditions.dim <= MAX_FORMED


def _polish(
    conditions: Conditions, rule: Rule, root: Vector, *, is_wanted: Bool[Array, ""]
) -> tuple[Vector, Verdict]:
    how = Inversion(transpose=False, data_dtype=rule.dtype, is_derivative=False)
    solve = partial(solve_in_jax, conditions, how)
    return polish_root(conditions, rule, solve, root, is_wanted=is_wanted)


def _finished(
    target: Target, posed: Posed, last: Progress, is_near: Bool[Array, ""]
) -> Finish:
    """With huge multipliers, even the exact solution may miss the gap once rounded."""
    narrow = Conditions(posed.problem, posed.scaling), posed.rule, last.point
    conditions, rule, point = widened(target, posed.problem, narrow)
    root = conditions.root(point)
    if not _polishes_at_once(conditions):
        return Finish(last._replace(point=point), root, jnp.zeros_like(root[0]))
    root, (error, passes) = _polish(conditions, rule, root, is_wanted=is_near)
    point = select(passes, conditions.point(root, in_cones=True), point)
    status = jnp.where(passes, int(Status.SOLVED), last.status)
    return Finish(Progress(point, status, last.steps), root, error)


class InJax(Method):
    """A subclass supplies the iteration. Checks, units, polish and derivatives are here."""

    iterates_widened = True  # factorizations use up float32's digits
    is_dense = False  # it makes sparse matrices dense

    @abstractmethod
    def iterate(self, posed: Posed, start: Progress, options: Options) -> Progress:
        """UNBOUNDED here means only that there is a ray."""

    def prepared(self, problem: Problem) -> Problem:
        problem = problem.with_finite_bounds()
        return problem.densified() if self.is_dense else problem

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
        last, root, _ = run_to_the_end(
            partial(self.iterate, options=options),
            partial(_finished, target, posed),
            posed,
            first,
            options.max_steps,
            widened(target, problem, problem.c).dtype,
        )
        last, scaling = cast((last, posed.scaling), dtype)
        point, objective, status = _reported(given, last, is_admitted=status == RUNNING)
        root = jnp.where(status == int(Status.SOLVED), within_range(root, dtype), 0)
        return Result(
            point,
            objective,
            status,
            last.steps,
            scaling,
            root,
            jnp.maximum(-last.status, 0),
        )

    def _as_solved(self, target: Target, conditions: Conditions) -> Conditions:
        prepared = Conditions(self.prepared(conditions.problem), conditions.scaling)
        return widened(target, conditions.problem, prepared)

    def polished(
        self, target: Target, conditions: Conditions, root: Vector, solved: Bool[Array, ""]
    ) -> Vector:
        conditions = self._as_solved(target, conditions)
        if _polishes_at_once(conditions):
            return root
        start = root.astype(conditions.problem.c.dtype)
        rule = Rule.of(conditions.problem, jnp.ones_like(start[0]), root.dtype)
        polished, _ = _polish(conditions, rule, start, is_wanted=solved)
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
        return solve_in_jax(conditions, how, *vectors).astype(rhs.dtype)


def _admitted(
    problem: Problem, has_bounds: Bool[Array, ""], options: Options
) -> Int[Array, ""]:
    """RUNNING, or the status with which the problem is refused."""
    is_finite = has_bounds & all_finite(problem)
    status = jnp.int32(RUNNING)
    if options.checks_convexity:
        status = jnp.where(is_convex(problem.P, problem.c), status, int(Status.NOT_CONVEX))
    return jnp.where(is_finite, status, int(Status.NON_FINITE_INPUT))


def _reported(
    problem: Problem, last: Progress, *, is_admitted: Bool[Array, ""]
) -> tuple[Iterate, Scalar, Int[Array, ""]]:
    """The point, the objective and the status, as the user gets them."""
    status = jnp.where(last.status <= RUNNING, int(Status.OUT_OF_STEPS), last.status)
    x, y, s = select(
        is_admitted & all_finite(last.point), last.point, Iterate.zeros(problem)
    )
    objective = problem.objective(x) + nan_unless(is_admitted, x.dtype)
    objective = jnp.where(status == int(Status.INFEASIBLE), jnp.inf, objective)
    objective = jnp.where(status == int(Status.UNBOUNDED), -jnp.inf, objective)
    s = jnp.where(problem.masked & is_admitted, jnp.inf, s)
    return Iterate(x, y, s), objective, status
