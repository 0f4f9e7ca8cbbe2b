"""Optimistix root finders for the natural residual. It is passed to them as `args`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
import optimistix as optx
from jax import Array, lax

from .._implicit import solve_matrix_free
from .natural_residual import MAX_DENSE_DIM, NaturalResidual

_MAX_HALVINGS = 6


class _RootFinder(optx.AbstractRootFinder):
    """Stops on the residual. Optimistix's own test, a short step, proves no solution."""

    rtol: Any
    atol: Any = 0.0
    norm: Any = optx.max_norm

    def terminate(
        self,
        fn: Any,
        y: Array,
        args: NaturalResidual,
        options: Any,
        state: Any,
        tags: Any,
    ) -> Any:
        done = args.is_solved_near(y, self.rtol) | ~jnp.isfinite(y).all()
        return done, optx.RESULTS.successful

    def postprocess(self, fn: Any, y: Array, aux: Any, *_: Any) -> Any:
        return y, aux, {}


class Picard(_RootFinder):
    """x <- P_K(x - step_size F(x))."""

    step_size: Any = 1.0

    def init(self, *_: Any) -> None:
        return None

    def step(self, fn: Any, y: Array, args: NaturalResidual, *_: Any) -> Any:
        return args.cone.project(y - self.step_size * args.outputs(y)), None, None


class _Proximal(NamedTuple):
    centre: Array
    weight: Array
    target: Array  # the residual at which the centre moves


class SemismoothNewton(_RootFinder):
    """Newton with a line search, on the problem with F(x) + weight (x - centre).

    For monotone F that problem has one solution, nearer than the centre to a true one, and
    its Jacobian is invertible. The weight rises when the line search struggles, and falls
    when the centre moves, which leaves plain Newton near a solution.
    """

    def init(self, fn: Any, y: Array, args: NaturalResidual, *_: Any) -> _Proximal:
        return _Proximal(
            y, jnp.full((), 0.01, y.dtype), jnp.linalg.norm(args.residual(y)) / 2
        )

    def step(
        self,
        fn: Any,
        y: Array,
        args: NaturalResidual,
        options: Any,
        state: Any,
        tags: Any,
    ) -> Any:
        centre, weight, target = state

        def residual(x: Array) -> Array:
            return x - args.cone.project(args.trial(x) - weight * (x - centre))

        value, apply = jax.linearize(residual, y)
        if y.size <= MAX_DENSE_DIM:
            matrix = jax.vmap(apply, out_axes=1)(jnp.eye(y.size, dtype=y.dtype))
            operator = lx.MatrixLinearOperator(matrix)
            direction = -lx.linear_solve(operator, value, lx.LU(), throw=False).value
        else:
            direction = -solve_matrix_free(apply, value)
        # Where F has no derivative, as a norm at zero, take a projection step.
        direction = jnp.where(jnp.isfinite(direction).all(), direction, -value)

        def merit(halvings: Array) -> tuple[Array, Array]:
            length = jnp.exp2(-halvings)
            return halvings, jnp.linalg.norm(residual(y + length * direction))

        def falls_short(trial: tuple[Array, Array]) -> Array:
            return ~(trial[1] <= (1 - 1e-2 * jnp.exp2(-trial[0])) * jnp.linalg.norm(value))

        halvings, reached = lax.while_loop(
            lambda trial: falls_short(trial) & (trial[0] < _MAX_HALVINGS),
            lambda trial: merit(trial[0] + 1),
            merit(jnp.zeros_like(weight)),
        )
        y = jnp.where(jnp.isfinite(reached), y + jnp.exp2(-halvings) * direction, y)
        moves = reached <= target
        factor = jnp.where(moves, 0.2, jnp.where(halvings >= _MAX_HALVINGS - 1, 4, 1))
        eps = float(jnp.finfo(y.dtype).eps)
        state = _Proximal(
            jnp.where(moves, y, centre),
            jnp.clip(weight * factor, 10 * eps, 1e3),
            jnp.where(moves, jnp.linalg.norm(args.residual(y)) / 2, target),
        )
        return y, state, None
