"""The proximal method of multipliers with semi-smooth Newton steps, as in QPALM and ProxQP.

Around a centre (x₀, y₀), in equilibrated units, it minimizes

    ½ x'Px + c'x + (weight / 2) ‖x - x₀‖² + ‖y‖² / (2 penalty),
    y = P_K*(v),   v = y₀ + penalty (Ax - b),

and then moves the centre to (x, y), with a larger penalty and a smaller weight.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ....._base.shapes import Bool, Int, Scalar
from .....cones import Cone
from ...._common import RUNNING, largest, select, while_loop
from ...certificates import decide
from ...matrices import Vector, multiply
from ...normal_equations import cholesky_solver, penalty_hessian
from ...posed import Posed
from ...problem import Iterate, Problem, Progress

_COLD, _WARM = (10.0, 1e-2), (1e3, 1e-5)  # the first penalty and weight
_MAX_STAY = 100  # steps at one centre
# Once the rule is met, a few more steps usually gain two digits.
_EXTRA_STEPS, _EXTRA_ACCURACY = 3, 1e-2

# A line search ends once the slope has shrunk by this, or the length has settled to this.
_MAX_TRIALS, _SLOPE_LEFT, _SETTLED = 30, 0.1, 1e-12
_GRADIENT_NOISE = 1e3  # in eps times the size of its terms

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


class _Limits(NamedTuple):
    """The Hessian must keep the weight's digits beside the penalty's."""

    most_penalty: float
    usual_weight: float


_LIMITS = {"float64": _Limits(1e8, 1e-9), "float32": _Limits(1e3, 1e-4)}


class _Centre(NamedTuple):
    point: Iterate
    penalty: Scalar
    weight: Scalar
    least_weight: Scalar  # what P needs, if rounding has left it slightly indefinite
    violation: Scalar  # of the constraints, at the move to this centre


class _Search(NamedTuple):
    """The minimization around a centre."""

    x: Vector
    v: Vector  # updated and not recomputed, so that the penalty amplifies no rounding
    y: Vector
    gradient: Vector
    stay: Int[Array, ""]


class _Trial(NamedTuple):
    """Of the line search."""

    number: Array
    is_open: Array
    following: Scalar  # the next length to try, between low and high
    low: Scalar
    high: Scalar
    length: Scalar  # the last one tried, and its multipliers
    y: Vector


class _State(NamedTuple):
    progress: Progress
    centre: _Centre
    search: _Search
    passes: Int[Array, ""]  # steps that met the rule


def _line_search(
    cone: Cone,
    old: _Search,
    moved: Vector,
    penalty: Scalar,
    slope: Scalar,
    curvature: Scalar,
) -> tuple[Scalar, Vector]:
    """A length that nearly zeroes the derivative along the line, and y there.

    `moved` is A times the direction, and `curvature` leaves out that of the penalty.
    """
    change = penalty * moved

    def attempt(trial: _Trial) -> _Trial:
        count, _, length, low, high, _, _ = trial
        y, dy = jax.jvp(cone._nearest_in_dual, (old.v + length * change,), (change,))
        derivative = slope + length * curvature + jnp.sum(moved * (y - old.y))
        low = jnp.where(derivative < 0, length, low)
        high = jnp.where(derivative < 0, high, length)
        proposal = length - derivative / (curvature + jnp.sum(moved * dy))
        following = jnp.where(
            (proposal > low) & (proposal < high), proposal, (low + high) / 2
        )
        is_open = (jnp.abs(derivative) > -_SLOPE_LEFT * slope) & (
            jnp.abs(following - length) > _SETTLED * length
        )
        is_open &= following < jnp.inf
        return _Trial(count + 1, is_open, following, low, high, length, y)

    one = jnp.ones_like(slope)
    start = _Trial(jnp.int32(0), one > 0, one, 0 * one, one * jnp.inf, one, old.y)
    end = while_loop(
        lambda each: each.is_open & (each.number < _MAX_TRIALS), attempt, start
    )
    return end.length, end.y


def _search_from(centre: _Centre, scaled: Problem) -> _Search:
    x, y, _ = centre.point
    v = y + centre.penalty * (multiply(scaled.A, x) - scaled.b)
    y = scaled.cone._nearest_in_dual(v)
    gradient = multiply(scaled.P, x) + scaled.c + multiply(scaled.A, y, transpose=True)
    return _Search(x, v, y, gradient, jnp.int32(0))


def _newton_step(
    scaled: Problem, centre: _Centre, old: _Search
) -> tuple[_Search, Bool[Array, ""], Bool[Array, ""]]:
    """Also returns whether rounding now hides all progress, and whether Cholesky failed."""
    P, A, penalty, weight = scaled.P, scaled.A, centre.penalty, centre.weight
    hessian = penalty_hessian(scaled, old.v, penalty, weight)
    direction = -cholesky_solver(hessian)(old.gradient)
    failed = ~jnp.isfinite(direction).all()
    direction = jnp.where(failed, 0, direction)
    moved, slope = multiply(A, direction), jnp.sum(direction * old.gradient)
    curvature = jnp.sum(direction * (multiply(P, direction) + weight * direction))
    length, y = _line_search(scaled.cone, old, moved, penalty, slope, curvature)
    x, v = old.x + length * direction, old.v + length * (penalty * moved)
    Px = multiply(P, x)
    gradient = (
        Px + scaled.c + multiply(A, y, transpose=True) + weight * (x - centre.point.x)
    )

    terms = largest(jnp.where(y != 0, v, 0)) + largest(jnp.abs(scaled.c) + jnp.abs(Px))
    noise, size = _GRADIENT_NOISE * float(jnp.finfo(x.dtype).eps) * terms, largest(gradient)
    is_nearly_full = jnp.abs(length - 1) < 1 / 2
    stalled = is_nearly_full & (size >= largest(old.gradient)) & (size < noise)
    return _Search(x, v, y, gradient, old.stay + 1), stalled, failed


def less_violating(scaled: Problem, x: Vector) -> Vector:
    """A Newton step on the squared distance of b - Ax from the cone."""
    one, no_multipliers = jnp.ones_like(x[0]), jnp.zeros_like(scaled.b)
    weight = float(jnp.finfo(x.dtype).eps) * one
    centre = _Centre(Iterate(x, no_multipliers, no_multipliers), one, weight, weight, one)
    return _newton_step(scaled, centre, _search_from(centre, scaled))[0].x


def minimize(posed: Posed, start: Progress, max_steps: int | Array) -> Progress:
    problem, scaling, _, rule = posed
    scaled, (x_units, y_units, s_units) = scaling.applied_to(problem), scaling.units
    limits = _LIMITS[x_units.dtype.name]

    def unscaled(point: Iterate) -> Iterate:
        return Iterate(point.x * x_units, point.y * y_units, point.s * s_units)

    def step(state: _State) -> _State:
        centre, steps = state.centre, state.progress.steps + 1
        search, stalled, failed = _newton_step(scaled, centre, state.search)
        x, v, y, gradient, stay = search
        point = Iterate(x, y, scaled.cone._nearest(-v) / centre.penalty)

        primal, dual, gap = errors = rule.errors(problem, unscaled(point))
        passes = state.passes + rule.is_met(errors).astype(jnp.int32)
        is_last = (passes > _EXTRA_STEPS) | (steps == max_steps)
        solved = rule.is_met(errors, _EXTRA_ACCURACY) | (rule.is_met(errors) & is_last)
        before, after = unscaled(centre.point), unscaled(point)
        status, reported = decide(posed, before, after, solved=solved)

        violation = largest(y - centre.point.y) / centre.penalty
        drift = centre.weight * largest(x - centre.point.x)
        converged = largest(gradient) <= _INEXACTNESS * jnp.maximum(violation, drift)
        is_too_stiff = (stalled & ~converged & (dual > primal)) | (stay >= _MAX_STAY)
        is_too_soft = (violation > _EXPECTED_PROGRESS * centre.violation) & (
            primal + gap > _EXTRA_ACCURACY / 2 * rule.tolerance
        )
        penalty = centre.penalty * jnp.where(
            is_too_stiff, _SOFTEN, jnp.where(is_too_soft, _STIFFEN, 1)
        )
        headroom = jnp.clip(largest(y) / _USUAL_MULTIPLIER, 1, _MOST_HEADROOM)
        least_weight = jnp.where(failed, _RESCUE * centre.weight, centre.least_weight)
        floor = jnp.where(drift > _FLAT * violation, _LEAST_WEIGHT, limits.usual_weight)
        following = _Centre(
            point,
            jnp.clip(penalty, _LEAST_PENALTY, limits.most_penalty * headroom),
            jnp.maximum(centre.weight / _LIGHTEN, jnp.maximum(least_weight, floor)),
            least_weight,
            violation,
        )
        moves = converged | stalled | failed | is_too_stiff
        moved = following, _search_from(following, scaled)
        centre, search = select(moves, moved, (centre, search))
        return _State(Progress(reported, status, steps), centre, search, passes)

    x, y, s = start.point
    zero, is_warm = jnp.zeros_like(scaling.dual), largest(x) + largest(y) > 0
    penalty, weight = (
        zero + jnp.where(is_warm, *each) for each in zip(_WARM, _COLD, strict=True)
    )
    centre = _Centre(
        Iterate(x / x_units, y / y_units, s / s_units), penalty, weight, zero, zero
    )
    return while_loop(
        lambda state: (
            (state.progress.status == RUNNING) & (state.progress.steps < max_steps)
        ),
        step,
        _State(start, centre, _search_from(centre, scaled), jnp.int32(0)),
    ).progress
