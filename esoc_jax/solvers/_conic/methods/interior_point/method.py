"""What the method takes, and when it pauses to have its point judged.

The verdict needs projections and loops of its own. So the loop of steps holds none, and
ends when the embedding's residuals suggest that there is something to find.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ....._base.shapes import Bool, Int, Scalar
from ...._common import RUNNING, STALLED, by_bits, largest, select, while_loop
from ...._constants import MOST_BARRIER_STEPS
from ...._solution import Status
from ...._staging import Target
from ...certificates import decide
from ...matrices import multiply
from ...posed import Posed
from ...problem import Iterate, Problem, Progress
from .. import newton
from ..in_jax import InJax
from ..lifting import Lifting
from ..method import DenseLimit, Options, Request, obstacle_to_lifting
from .form import Form
from .step import State, cold_start, step, warm_start

_UNASKED = DenseLimit(4096, 2**25)  # a sparse problem that is made dense by default
_LIMIT = DenseLimit(16_384, 2**29)
# Past so many new variables, beyond the user's own count, Newton's smaller matrix wins.
_SPARE_VARIABLES = 256
# The first pause is at this power of the tolerance. Each other awaits the second factor.
_FIRST_PAUSE, _NEXT_PAUSE = 1.5, 0.1
_EXHAUSTED_BY_BITS = 1e-18, 1e-12  # the residuals that are left
_FAR_BY_BITS = 1e12, 1e4  # such a solution may be a ray that the data's rounding has bent
_NEWTON_STEPS = 400


class _Run(NamedTuple):
    state: State
    status: Int[Array, ""]
    steps: Int[Array, ""]


def _added(problem: Problem) -> int:
    blocks = problem.cone._blocks()
    return 0 if blocks is None else Lifting(blocks).added


def _users_point(posed: Posed, scaled: Problem, form: Form, state: State) -> Iterate:
    """Its s and y are in their cones, and a relaxed row's are exactly related."""
    x, y = state.point.x[: scaled.n], form.lower(state.point.y[form.sides :])
    s, cone = scaled.b - multiply(scaled.A, x), scaled.cone
    point = Iterate(x, cone._nearest_in_dual(y), cone._nearest(s))
    if scaled.relaxation.exists:
        relaxed = scaled.splitter.multipliers(y - s), scaled.splitter.slacks(y - s)
        is_relaxed = scaled.relaxation.is_relaxed
        point = Iterate(
            x, *(jnp.where(is_relaxed, *a) for a in zip(relaxed, point[1:], strict=True))
        )
    return Iterate(*map(jnp.multiply, point, posed.scaling.units))


def _first_state(scaled: Problem, form: Form, guess: Iterate) -> State:
    inside = scaled.relaxation.into_cone(scaled.cone, guess.s)
    violations = jnp.where(scaled.relaxation.is_soft, inside - guess.s, 0)
    lifted = form.lift(guess._replace(s=jnp.where(scaled.masked, 0, inside)))
    is_warm = largest(guess.x) + largest(guess.y) > 0
    cold = cold_start(form)
    return select(
        is_warm, warm_start(form, cold, lifted, form.on_linear_rows(violations)), cold
    )


def _follow(posed: Posed, first: Progress, max_steps: int) -> Progress:
    problem, scaling, _, rule = posed
    scaled = scaling.applied_to(problem)
    form, exhausted = Form(scaled), by_bits(_EXHAUSTED_BY_BITS, scaled.c.dtype)
    last_step = jnp.minimum(first.steps + MOST_BARRIER_STEPS, max_steps)

    def is_running(run: _Run | Progress) -> Bool[Array, ""]:
        return (run.status == RUNNING) & (run.steps < last_step)

    def steps_then_verdict(carry: tuple[Progress, State, Scalar]) -> tuple:
        progress, state, pause = carry

        def advance(run: _Run) -> _Run:
            return _Run(*step(form, run.state, rule.eps), run.steps + 1)

        state, status, steps = while_loop(
            lambda run: is_running(run) & (run.state.left >= jnp.maximum(pause, exhausted)),
            advance,
            _Run(state, progress.status, progress.steps),
        )
        point = _users_point(posed, scaled, form, state)
        is_met = rule.is_met(rule.errors(problem, point))
        verdict, point = decide(posed, point, point.x, point.y, solved=is_met)
        is_spent = state.left < exhausted
        is_spent |= (steps == last_step) & (last_step < max_steps)
        status = jnp.where(is_spent & (status == RUNNING), STALLED, status)
        progress = Progress(point, jnp.where(verdict == RUNNING, status, verdict), steps)
        return progress, state, _NEXT_PAUSE * state.left

    state = _first_state(
        scaled, form, Iterate(*map(jnp.divide, first.point, scaling.units))
    )
    carry = first, state, jnp.minimum(rule.tolerance**_FIRST_PAUSE, state.left)
    return while_loop(lambda a: is_running(a[0]), steps_then_verdict, carry)[0]


class InteriorPoint(InJax):
    name = "interior_point"
    is_dense = True

    def obstacle(self, request: Request, target: Target, problem: Problem) -> str | None:
        added = _added(problem)
        excess = _LIMIT.excess(problem.n + added, problem.m + added)
        is_as_given = problem.is_dense and added <= problem.n
        return obstacle_to_lifting(request, problem) or (None if is_as_given else excess)

    def is_suited(self, request: Request, target: Target, problem: Problem) -> bool:
        added = _added(problem)
        fits = problem.is_dense or not _UNASKED.excess(problem.n + added, problem.m + added)
        return fits and added <= problem.n + _SPARE_VARIABLES

    def iterate(self, posed: Posed, start: Progress, options: Options) -> Progress:
        """Iterates that run away may lose their digits before they show a certificate.

        Newton's method, whose iterates stay small, then gives a second opinion. In float32
        it also takes the tighter run, as a barrier lacks the digits to show the active set.
        """
        hands_over = posed.rule.is_tighter & (posed.problem.c.dtype == jnp.float32)
        hands_over &= start.status == RUNNING
        first = start._replace(status=jnp.where(hands_over, STALLED, start.status))
        last = _follow(posed, first, options.max_steps)
        has_given_up, size = (
            last.status < RUNNING,
            largest(last.point.x / posed.scaling.units.x),
        )
        is_far = (last.status == int(Status.SOLVED)) & (last.steps > start.steps)
        is_far &= size > by_bits(_FAR_BY_BITS, posed.rule.dtype)
        # Any other tighter run has its point already, and leaves the rest to the polish.
        is_due = (has_given_up | is_far) & jnp.logical_not(posed.rule.is_tighter)
        status = jnp.where(is_due | hands_over, RUNNING, STALLED).astype(jnp.int32)
        last_step = jnp.minimum(last.steps + _NEWTON_STEPS, options.max_steps)
        other = newton.iterate(posed, Progress(start.point, status, last.steps), last_step)
        is_news = jnp.where(
            is_far, other.status == int(Status.UNBOUNDED), other.status > RUNNING
        )
        is_cut_short = is_due & has_given_up & (other.steps == options.max_steps)
        takes_other = is_news | is_cut_short | hands_over
        return select(takes_other, other, last._replace(steps=other.steps))
