"""Semi-smooth Newton steps on the function that belongs to a centre (x₀, y₀):

    ½ x'Px + c'x + (weight / 2) ‖x - x₀‖² + ‖y‖² / (2 penalty),
    y = P_K*(v),   v = y₀ + penalty (Ax - b).

All is in equilibrated units. On a GPU each loop waits on the host, and a wide cone's
projection is a loop. So a step projects only in its line search, which hands the Jacobian
at its last trial on to the next step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ....._base.shapes import Bool, Int, Scalar
from ...._common import largest, while_loop
from ...._linear import Linear
from ...matrices import Vector, multiply
from ...normal_equations import cholesky_solver, penalty_hessian
from ...problem import Iterate, Problem
from ...relaxation import Splitter

# A line search ends once the slope has shrunk by this, or the length has settled to this.
_MAX_TRIALS, _SLOPE_LEFT, _SETTLED = 30, 0.1, 1e-12
# Limits flatten the slope, so that a slight one may lie far past the minimum. A search with
# them allows only this much uphill, and cuts a wide bracket at a ratio and not in half.
_SLOPE_PAST, _CUT = 1e-4, 16
_GRADIENT_NOISE = 1e3  # in eps times the size of its terms


class Centre(NamedTuple):
    point: Iterate
    penalty: Scalar
    weight: Scalar
    least_weight: Scalar  # what P needs, if rounding has left it slightly indefinite
    violation: Scalar  # of the constraints, at the move to this centre

    def splitter(self, scaled: Problem) -> Splitter:
        """Here v is y - penalty s."""
        return scaled.splitter.in_units(1.0, 1 / self.penalty)


class _Projection(NamedTuple):
    """y, and the arrays that the Jacobian there closes over, which a loop can carry."""

    y: Vector
    arrays: list[Array]

    @classmethod
    def of(cls, splitter: Splitter, v: Vector) -> tuple["_Projection", Linear]:
        y, jacobian = jax.linearize(splitter.multipliers, v)
        return cls(y, jax.tree.leaves(jacobian)), jacobian

    def jacobian(self, splitter: Splitter) -> Linear:
        """Only the form of a new one is used, so the compiler drops its projection."""
        form = jax.tree.structure(self.of(splitter, self.y)[1])
        return jax.tree.unflatten(form, self.arrays)


class Search(NamedTuple):
    x: Vector
    v: Vector  # updated and not recomputed, so that the penalty amplifies no rounding
    projection: _Projection
    gradient: Vector
    stay: Int[Array, ""]  # steps at this centre
    has_stalled: Bool[Array, ""]  # rounding hides all progress
    has_failed: Bool[Array, ""]  # Cholesky's method did


class _Trial(NamedTuple):
    """Of the line search."""

    number: Array
    is_open: Array
    following: Scalar  # the next length to try, between low and high
    low: Scalar
    high: Scalar
    length: Scalar  # the last one tried
    projection: _Projection


def _line_search(
    splitter: Splitter,
    old: Search,
    moved: Vector,
    penalty: Scalar,
    slope: Scalar,
    curvature: Scalar,
) -> _Trial:
    """Finds a length that nearly zeroes the derivative along the line.

    `moved` is A times the direction, and `curvature` leaves out that of the penalty.
    """
    change = penalty * moved

    def attempt(trial: _Trial) -> _Trial:
        count, _, length, low, high, _, _ = trial
        projection, jacobian = _Projection.of(splitter, old.v + length * change)
        pushed = projection.y - old.projection.y
        derivative = slope + length * curvature + jnp.sum(moved * pushed)
        low = jnp.where(derivative < 0, length, low)
        high = jnp.where(derivative < 0, high, length)
        proposal = length - derivative / (curvature + jnp.sum(moved * jacobian(change)))
        middle, uphill = (low + high) / 2, _SLOPE_LEFT
        if splitter.relaxation.limits is not None:
            middle = jnp.where(low > 0, jnp.sqrt(low * high), high / _CUT)
            uphill = _SLOPE_PAST
        following = jnp.where((proposal > low) & (proposal < high), proposal, middle)
        is_open = (derivative < _SLOPE_LEFT * slope) | (derivative > -uphill * slope)
        is_open &= (jnp.abs(following - length) > _SETTLED * length) & (following < jnp.inf)
        return _Trial(count + 1, is_open, following, low, high, length, projection)

    one = jnp.ones_like(slope)
    start = _Trial(jnp.int32(0), one > 0, one, 0 * one, one * jnp.inf, one, old.projection)
    return while_loop(
        lambda each: each.is_open & (each.number < _MAX_TRIALS), attempt, start
    )


def search_from(scaled: Problem, centre: Centre) -> Search:
    x, y, _ = centre.point
    v = y + centre.penalty * (multiply(scaled.A, x) - scaled.b)
    projection, _ = _Projection.of(centre.splitter(scaled), v)
    pull = multiply(scaled.A, projection.y, transpose=True)
    gradient, no = multiply(scaled.P, x) + scaled.c + pull, jnp.array(False)
    return Search(x, v, projection, gradient, jnp.int32(0), has_stalled=no, has_failed=no)


def newton_step(scaled: Problem, centre: Centre, old: Search) -> Search:
    P, A, penalty, weight = scaled.P, scaled.A, centre.penalty, centre.weight
    splitter = centre.splitter(scaled)
    hessian = penalty_hessian(scaled, old.projection.jacobian(splitter), penalty, weight)
    direction = -cholesky_solver(hessian)(old.gradient)
    has_failed = ~jnp.isfinite(direction).all()
    direction = jnp.where(has_failed, 0, direction)

    moved, slope = multiply(A, direction), jnp.sum(direction * old.gradient)
    curvature = jnp.sum(direction * (multiply(P, direction) + weight * direction))
    trial = _line_search(splitter, old, moved, penalty, slope, curvature)
    x, v = old.x + trial.length * direction, old.v + trial.length * (penalty * moved)

    y, Px = trial.projection.y, multiply(P, x)
    gradient = (
        Px + scaled.c + multiply(A, y, transpose=True) + weight * (x - centre.point.x)
    )
    pressing = jnp.where(scaled.relaxation.is_relaxed | (y == 0), y, v)
    terms = largest(pressing) + largest(jnp.abs(scaled.c) + jnp.abs(Px))
    eps, norm = float(jnp.finfo(x.dtype).eps), largest(gradient)
    noise = _GRADIENT_NOISE * eps * terms
    is_nearly_full = jnp.abs(trial.length - 1) < 1 / 2
    has_stalled = is_nearly_full & (norm >= largest(old.gradient)) & (norm < noise)
    has_stalled |= norm <= eps * terms
    return Search(x, v, trial.projection, gradient, old.stay + 1, has_stalled, has_failed)
