"""The proximal method of multipliers, as in QPALM and ProxQP.

Newton steps minimize a function around a centre, as `search.py` says. The centre then moves
to the minimizer, with a larger penalty and a smaller weight. Points are judged only then.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ....._base.shapes import Bool, Int, Scalar
from ...._common import RUNNING, anywhere, by_bits, largest, select, while_loop
from ...certificates import decide
from ...matrices import term_sizes
from ...posed import Posed
from ...problem import Iterate, Problem, Progress
from ...rule import Errors
from .search import Centre, Search, newton_step, search_from

_COLD, _WARM = (10.0, 1e-2), (1e3, 1e-5)  # the first penalty and weight
_MAX_STAY = 100  # steps at one centre
# Once the rule is met, a few more moves usually add two digits.
_EXTRA_MOVES, _EXTRA_ACCURACY = 3, 1e-2

# The centre moves once the gradient is within this factor of what the move will change.
_INEXACTNESS = 5
# The penalty rises unless a move cuts the violation to this share, and falls if Newton's
# method makes no progress.
_EXPECTED_PROGRESS, _STIFFEN, _SOFTEN, _LEAST_PENALTY = 0.1, 5, 0.3, 1e-6
# Multipliers larger than the first number raise the penalty's cap, by at most the second.
_USUAL_MULTIPLIER, _MOST_HEADROOM = 10, 1e5
# The weight falls by the first factor at a move, and rises by the second if Cholesky fails.
_LIGHTEN, _RESCUE = 10, 30
# A drift this many times the violation shows a long way to go along a flat direction.
_FLAT, _LEAST_WEIGHT = 1e3, 1e-32
# The Hessian must keep the weight's digits beside the penalty's.
_MOST_PENALTY_BY_BITS, _USUAL_WEIGHT_BY_BITS = (1e8, 1e3), (1e-9, 1e-4)
_MOST_NOISE = 1e-2  # that the penalty may add to multipliers of the usual size


class _State(NamedTuple):
    progress: Progress
    centre: Centre
    search: Search
    passes: Int[Array, ""]  # moves that met the rule


def _violation(centre: Centre, search: Search) -> Scalar:
    return largest(search.projection.y - centre.point.y) / centre.penalty


def _drift(centre: Centre, search: Search) -> Scalar:
    return centre.weight * largest(search.x - centre.point.x)


def _has_converged(centre: Centre, search: Search) -> Bool[Array, ""]:
    change = jnp.maximum(_violation(centre, search), _drift(centre, search))
    return largest(search.gradient) <= _INEXACTNESS * change


def _first_centre(posed: Posed, start: Iterate) -> Centre:
    zero = jnp.zeros_like(posed.scaling.dual)
    is_warm = largest(start.x) + largest(start.y) > 0
    penalty, weight = (
        zero + jnp.where(is_warm, *each) for each in zip(_WARM, _COLD, strict=True)
    )
    point = Iterate(*map(jnp.divide, start, posed.scaling.units))
    return Centre(point, penalty, weight, zero, zero)


def _softening(scaled: Problem, search: Search) -> Scalar:
    """By how much the limits on the penalty and the weight must fall, as x is huge.

    The penalty amplifies the rounding error of the rows that press, and adds it to y.
    """
    y = search.projection.y
    terms = largest(jnp.where(y != 0, term_sizes(scaled.A, search.x), 0))
    noise = float(jnp.finfo(y.dtype).eps) * terms * by_bits(_MOST_PENALTY_BY_BITS, y.dtype)
    return 1 / jnp.maximum(noise / _MOST_NOISE, 1)


def _next_penalty(
    old: Centre, search: Search, errors: Errors, tolerance: Scalar, softening: Scalar
) -> Scalar:
    is_stuck = search.has_stalled & ~_has_converged(old, search)
    is_too_stiff = (is_stuck & (errors.dual > errors.primal)) | (search.stay >= _MAX_STAY)
    is_too_soft = (_violation(old, search) > _EXPECTED_PROGRESS * old.violation) & (
        errors.primal + errors.gap > _EXTRA_ACCURACY / 2 * tolerance
    )
    factor = jnp.where(is_too_stiff, _SOFTEN, jnp.where(is_too_soft, _STIFFEN, 1))
    headroom = jnp.clip(largest(search.projection.y) / _USUAL_MULTIPLIER, 1, _MOST_HEADROOM)
    most = by_bits(_MOST_PENALTY_BY_BITS, search.x.dtype) * headroom
    return jnp.clip(old.penalty * factor, softening * _LEAST_PENALTY, softening * most)


def _next_weights(old: Centre, search: Search, softening: Scalar) -> tuple[Scalar, Scalar]:
    """The weight, and the least weight."""
    least = jnp.where(search.has_failed, _RESCUE * old.weight, old.least_weight)
    is_flat = _drift(old, search) > _FLAT * _violation(old, search)
    usual = softening * by_bits(_USUAL_WEIGHT_BY_BITS, least.dtype)
    floor = jnp.where(is_flat, _LEAST_WEIGHT, usual)
    return jnp.maximum(old.weight / _LIGHTEN, jnp.maximum(least, floor)), least


def minimize(posed: Posed, start: Progress, max_steps: int | Array) -> Progress:
    problem, scaling, _, rule = posed
    scaled, units = scaling.applied_to(problem), scaling.units

    def unscaled(point: Iterate) -> Iterate:
        return Iterate(*map(jnp.multiply, point, units))

    def is_running(state: _State) -> Bool[Array, ""]:
        return (state.progress.status == RUNNING) & (state.progress.steps < max_steps)

    def wants_to_move(state: _State) -> Bool[Array, ""]:
        progress, centre, search, _ = state
        must_move = search.has_stalled | search.has_failed | (search.stay >= _MAX_STAY)
        is_over = _has_converged(centre, search) | (progress.steps >= max_steps)
        return (search.stay > 0) & (must_move | is_over)

    def step(state: _State) -> _State:
        return state._replace(
            progress=state.progress._replace(steps=state.progress.steps + 1),
            search=newton_step(scaled, state.centre, state.search),
        )

    def judge(state: _State, point: Iterate, errors: Errors) -> tuple[Progress, Array]:
        steps, is_met = state.progress.steps, rule.is_met(errors)
        passes = state.passes + is_met.astype(jnp.int32)
        is_last = (passes > _EXTRA_MOVES) | (steps >= max_steps)
        solved = rule.is_met(errors, _EXTRA_ACCURACY) | (is_met & is_last)
        x, y, _ = unscaled(state.centre.point)
        status, reported = decide(posed, point, point.x - x, point.y - y, solved=solved)
        return Progress(reported, status, steps), passes

    def move(state: _State) -> _State:
        _, old, search, _ = state
        s = old.splitter(scaled).slacks(search.v) / old.penalty
        point = Iterate(search.x, search.projection.y, s)
        errors = rule.errors(problem, unscaled(point))
        progress, passes = judge(state, unscaled(point), errors)
        softening = _softening(scaled, search)
        penalty = _next_penalty(old, search, errors, rule.tolerance, softening)
        weights = _next_weights(old, search, softening)
        centre = Centre(point, penalty, *weights, _violation(old, search))
        return _State(progress, centre, search_from(scaled, centre), passes)

    def steps_then_move(state: _State) -> _State:
        """The steps end once any member of a batch wants to move, so none has to wait."""
        was_running = is_running(state)
        state = while_loop(
            lambda each: was_running & ~anywhere(was_running & wants_to_move(each)),
            step,
            state,
        )
        return select(wants_to_move(state), move(state), state)

    centre = _first_centre(posed, start.point)
    first = _State(start, centre, search_from(scaled, centre), jnp.int32(0))
    return while_loop(is_running, steps_then_move, first).progress
