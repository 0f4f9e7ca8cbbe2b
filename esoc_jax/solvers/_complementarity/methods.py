"""Two iterations. Each keeps x in the cone, and a y in the dual cone orthogonal to it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.shapes import Bool, Int, Scalar
from .._common import all_finite, while_loop
from .._linear import solve_matrix_free
from .problem import Problem, Vector

_MAX_HALVINGS = 6
_MAX_STAY = 12  # steps at one centre


class Outcome(NamedTuple):
    x: Vector
    gain: Vector
    solved: Bool[Array, ""]
    steps: Int[Array, ""]


def picard(
    problem: Problem, x0: Vector, tolerance: Scalar, max_steps: Array, step_size: Scalar
) -> Outcome:
    """x <- P_K(x - step_size F(x))."""

    def step(state: tuple[Outcome, Vector]) -> tuple[Outcome, Vector]:
        old, value = state
        trial = old.x - step_size * value
        model = problem.model(problem.cone._nearest(trial), dense=False)
        y = problem.cone._nearest_in_dual(-trial) / step_size
        solved = problem.error(model, y, tolerance) <= tolerance
        return Outcome(model.x, problem.gain(model), solved, old.steps + 1), model.value

    return while_loop(
        lambda state: (
            ~state[0].solved & (state[0].steps < max_steps) & all_finite(state[1])
        ),
        step,
        (Outcome(x0, jnp.ones_like(x0), jnp.array(False), jnp.int32(0)), problem.fn(x0)),
    )[0]


class _State(NamedTuple):
    outcome: Outcome
    v: Vector  # x - γ y
    centre: Vector
    weight: Scalar
    target: Scalar  # the residual at which the centre moves
    moves: Bool[Array, ""]
    stay: Int[Array, ""]  # steps at this centre
    has_passed: Bool[Array, ""]  # some earlier point met the rule


def newton(problem: Problem, x0: Vector, tolerance: Scalar, max_steps: Array) -> Outcome:
    """Semi-smooth Newton with a line search, on γ (F(x) - y) + weight (x - centre) = 0.

    For monotone F that problem has one solution, nearer than the centre to a true one, and
    its Jacobian is invertible. The weight rises when the line search struggles, and falls
    when the centre moves, which leaves plain Newton near a solution.
    """
    cone, dense = problem.cone, problem.is_dense(x0)
    eps = float(jnp.finfo(x0.dtype).eps)

    def step(state: _State) -> _State:
        old, weight = state.outcome, state.weight
        model = problem.model(cone._nearest(state.v), dense)
        x, y = model.x, cone._nearest_in_dual(-state.v) / old.gain
        error = problem.error(model, y, tolerance)
        # Once the rule is met, one more step usually gains two digits.
        suffices = (
            state.has_passed | (old.steps + 1 == max_steps) | (error <= tolerance / 100)
        )
        solved = (error <= tolerance) & suffices

        # The scale changes with the centre. At the start it sets y too.
        gain = jnp.where(state.moves, problem.gain(model), old.gain)
        y = jnp.where(
            old.steps < 0, cone._nearest_in_dual(gain * model.value - x) / gain, y
        )
        v = jnp.where(state.moves, x - gain * y, state.v)
        centre = jnp.where(state.moves, x, state.centre)

        def residual(v: Vector) -> Vector:
            x = cone._nearest(v)
            return gain * problem.fn(x) - cone._nearest_in_dual(-v) + weight * (x - centre)

        _, projection = jax.linearize(cone._nearest, v)

        def apply(dv: Vector) -> Vector:
            dx = projection(dv)
            return gain * model.apply(dx) + (dv - dx) + weight * dx

        value = residual(v)
        size = jnp.linalg.norm(value)
        if dense:
            matrix = jax.vmap(apply, out_axes=1)(jnp.eye(x.size, dtype=x.dtype))
            direction = -jnp.linalg.solve(matrix, value)
        else:
            direction = -solve_matrix_free(apply, value, eps**0.7)
        direction = jnp.where(all_finite(direction), direction, -value)

        def falls_short(trial: tuple[Scalar, Scalar]) -> Bool[Array, ""]:
            halvings, reached = trial
            return ~(reached <= (1 - 1e-2 * jnp.exp2(-halvings)) * size) & (
                halvings < _MAX_HALVINGS
            )

        halvings, reached = while_loop(
            falls_short,
            lambda trial: (
                trial[0] + 1,
                jnp.linalg.norm(residual(v + jnp.exp2(-trial[0] - 1) * direction)),
            ),
            (-jnp.ones_like(size), size + jnp.inf),
        )
        v = jnp.where(jnp.isfinite(reached), v + jnp.exp2(-halvings) * direction, v)
        target = jnp.where(state.moves, size / 2, state.target)
        moves = reached <= target
        stuck = state.stay >= _MAX_STAY
        factor = jnp.where(moves, 0.2, jnp.where(halvings >= _MAX_HALVINGS - 1, 4, 1))
        return _State(
            Outcome(x, gain, solved, old.steps + 1),
            v,
            centre,
            jnp.clip(weight * factor, 10 * eps, 1e3),
            target,
            moves | stuck,
            jnp.where(moves | stuck, 0, state.stay + 1),
            state.has_passed | (error <= tolerance),
        )

    # Each pass tests the point that it starts from, so the first one counts as no step.
    one = jnp.ones((), x0.dtype)
    start = Outcome(x0, jnp.ones_like(x0), jnp.array(False), jnp.int32(-1))
    return while_loop(
        lambda state: ~state.outcome.solved & (state.outcome.steps < max_steps),
        step,
        _State(start, x0, x0, 0.01 * one, one, jnp.array(True), jnp.int32(0), start.solved),
    ).outcome
