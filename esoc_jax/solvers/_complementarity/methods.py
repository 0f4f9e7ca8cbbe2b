"""Two iterations. Each keeps x in the cone, and a y in the dual cone orthogonal to it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.shapes import Bool, Int, Scalar
from .._common import all_finite, while_loop
from .._linear import solve_matrix_free
from .problem import Problem, Vector

# A line search halves the step until the residual falls by this share of its length.
_MAX_HALVINGS, _SUFFICIENT_FALL = 6, 1e-2
_MAX_STAY = 12  # steps at one centre
_EXTRA_ACCURACY = 1e-2  # once the rule is met, one more step usually gains two digits
_DIRECTION_POWER = 0.7  # an iterative solve for the direction ends at this power of eps
# The weight falls by the first factor when the centre moves, and rises by the second when
# the line search struggles.
_LIGHTEN, _STIFFEN = 0.2, 4
_FIRST_WEIGHT, _MOST_WEIGHT, _LEAST_WEIGHT_IN_EPS = 1e-2, 1e3, 10


class Progress(NamedTuple):
    x: Vector
    gamma: Vector
    solved: Bool[Array, ""]
    steps: Int[Array, ""]


def picard(
    problem: Problem, x0: Vector, tolerance: Scalar, max_steps: Array, step_size: Scalar
) -> Progress:
    """x <- P_K(x - step_size F(x))."""

    def step(state: tuple[Progress, Vector]) -> tuple[Progress, Vector]:
        old, value = state
        trial = old.x - step_size * value
        model = problem.model(problem.cone._nearest(trial), dense=False)
        y = problem.cone._nearest_in_dual(-trial) / step_size
        solved = problem.error(model, y, tolerance) <= tolerance
        return Progress(model.x, problem.gamma(model), solved, old.steps + 1), model.value

    return while_loop(
        lambda state: (
            ~state[0].solved & (state[0].steps < max_steps) & all_finite(state[1])
        ),
        step,
        (Progress(x0, jnp.ones_like(x0), jnp.array(False), jnp.int32(0)), problem.fn(x0)),
    )[0]


class _State(NamedTuple):
    progress: Progress
    v: Vector  # x - γ y
    centre: Vector
    weight: Scalar
    target: Scalar  # the residual at which the centre moves
    moves: Bool[Array, ""]
    stay: Int[Array, ""]  # steps at this centre
    has_passed: Bool[Array, ""]  # some earlier point met the rule


def _line_search(
    size_at: Callable[[Scalar], Scalar], size: Scalar
) -> tuple[Scalar, Scalar]:
    """How often to halve the step, and the residual's size there."""

    def falls_short(trial: tuple[Scalar, Scalar]) -> Bool[Array, ""]:
        halvings, reached = trial
        wanted = (1 - _SUFFICIENT_FALL * jnp.exp2(-halvings)) * size
        return ~(reached <= wanted) & (halvings < _MAX_HALVINGS)

    def halve(trial: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        halvings = trial[0] + 1
        return halvings, size_at(jnp.exp2(-halvings))

    return while_loop(falls_short, halve, (-jnp.ones_like(size), size + jnp.inf))


def newton(problem: Problem, x0: Vector, tolerance: Scalar, max_steps: Array) -> Progress:
    """Semi-smooth Newton with a line search, on γ (F(x) - y) + weight (x - centre) = 0.

    For monotone F that problem has one solution, nearer than the centre to a true one, and
    its Jacobian is invertible. The weight rises when the line search struggles, and falls
    when the centre moves, which leaves plain Newton near a solution.
    """
    cone, dense = problem.cone, problem.is_dense(x0)
    eps = float(jnp.finfo(x0.dtype).eps)

    def step(state: _State) -> _State:
        old, weight = state.progress, state.weight
        model = problem.model(cone._nearest(state.v), dense=dense)
        x, y = model.x, cone._nearest_in_dual(-state.v) / old.gamma
        error = problem.error(model, y, tolerance)
        is_last = state.has_passed | (old.steps + 1 == max_steps)
        solved = error <= jnp.where(is_last, tolerance, _EXTRA_ACCURACY * tolerance)

        # The scale changes with the centre. At the start it sets y too.
        gamma = jnp.where(state.moves, problem.gamma(model), old.gamma)
        y = jnp.where(
            old.steps < 0, cone._nearest_in_dual(gamma * model.value - x) / gamma, y
        )
        v = jnp.where(state.moves, x - gamma * y, state.v)
        centre = jnp.where(state.moves, x, state.centre)

        def residual(v: Vector) -> Vector:
            x = cone._nearest(v)
            return gamma * problem.fn(x) - cone._nearest_in_dual(-v) + weight * (x - centre)

        _, projection = jax.linearize(cone._nearest, v)

        def apply(dv: Vector) -> Vector:
            dx = projection(dv)
            return gamma * model.apply(dx) + (dv - dx) + weight * dx

        value = residual(v)
        size = jnp.linalg.norm(value)
        if dense:
            matrix = jax.vmap(apply, out_axes=1)(jnp.eye(x.size, dtype=x.dtype))
            direction = -jnp.linalg.solve(matrix, value)
        else:
            direction = -solve_matrix_free(apply, value, eps**_DIRECTION_POWER)
        direction = jnp.where(all_finite(direction), direction, -value)

        halvings, reached = _line_search(
            lambda length: jnp.linalg.norm(residual(v + length * direction)), size
        )
        v = jnp.where(jnp.isfinite(reached), v + jnp.exp2(-halvings) * direction, v)
        target = jnp.where(state.moves, size / 2, state.target)
        moves, stuck = reached <= target, state.stay >= _MAX_STAY
        struggles = halvings >= _MAX_HALVINGS - 1
        factor = jnp.where(moves, _LIGHTEN, jnp.where(struggles, _STIFFEN, 1))
        return _State(
            Progress(x, gamma, solved, old.steps + 1),
            v,
            centre,
            jnp.clip(weight * factor, _LEAST_WEIGHT_IN_EPS * eps, _MOST_WEIGHT),
            target,
            moves | stuck,
            jnp.where(moves | stuck, 0, state.stay + 1),
            state.has_passed | (error <= tolerance),
        )

    # Each pass tests the point that it starts from, so the first one counts as no step.
    weight, one = jnp.array(_FIRST_WEIGHT, x0.dtype), jnp.ones((), x0.dtype)
    start = Progress(x0, jnp.ones_like(x0), jnp.array(False), jnp.int32(-1))
    return while_loop(
        lambda state: ~state.progress.solved & (state.progress.steps < max_steps),
        step,
        _State(start, x0, x0, weight, one, jnp.array(True), jnp.int32(0), start.solved),
    ).progress
