"""The splitting of OSQP and COSMO, with Anderson acceleration as SCS applies it.

The state is x and v, whose Moreau parts in the equilibrated cone are s and y, scaled. A
*round* is a few plain steps, then a test and an extrapolation. An *epoch* is some rounds
with one factorization, after which the step size is tuned. Epochs lengthen, so the step
size settles.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._common import RUNNING
from .anderson import Anderson
from .equilibration import Scaling
from .normal_equations import Factorize
from .problem import Problem, multiply, multiply_transpose
from .termination import Iterate, decide, errors

_STEPS_PER_ROUND = 10
_FIRST_EPOCH, _LONGEST_EPOCH = 3, 30  # in rounds
_RELAXATION = 1.6
_PROXIMAL_WEIGHT = 1e-6
_EQUATION_WEIGHT = 1e3


class Progress(NamedTuple):
    point: Iterate
    status: Array
    steps: Array


def balanced_step_size(scaling: Scaling) -> Array:
    """The ratio of y to s that the data suggests."""
    return scaling.dual / scaling.primal


def _retune(
    problem: Problem, scaling: Scaling, size: Array, old: Iterate, new: Iterate
) -> Array:
    """A blend of two rules: balance the residuals, and balance how far y and s moved."""
    primal, dual, _ = errors(problem, scaling, new)
    flexible = problem.cone._rows().rigidity == 0
    dy = jnp.linalg.norm(jnp.where(flexible, new.y - old.y, 0) / scaling.rows)
    ds = jnp.linalg.norm(jnp.where(flexible, new.s - old.s, 0) * scaling.rows)

    def ratio(a: Array, b: Array) -> Array:
        return jnp.where(a == b, 1, jnp.clip(a / jnp.where(a == b, 1, b), 1e-2, 1e2))

    size *= (ratio(primal, dual) * ratio(dy, ds * size)) ** 0.25
    natural = balanced_step_size(scaling)
    return jnp.clip(size, natural * 1e-6, natural * 1e6)


def admm(
    problem: Problem,
    scaling: Scaling,
    factorize: Factorize,
    start: Progress,
    tolerance: Array,
    max_steps: int,
) -> Progress:
    n, rows = problem.c.size, scaling.rows
    stiffness = _EQUATION_WEIGHT ** problem.cone._rows().rigidity.astype(rows.dtype)
    steps_per_round = min(_STEPS_PER_ROUND, max_steps)
    # The plain steps are nonexpansive in this norm of [x, v].
    metric = jnp.concatenate([_PROXIMAL_WEIGHT**0.5 / scaling.columns, stiffness**0.5])
    metric /= scaling.primal

    def is_running(progress: Progress) -> Array:
        return (progress.status == RUNNING) & (
            progress.steps <= max_steps - steps_per_round
        )

    def epoch(carry: Any) -> Any:
        progress, size, rounds = carry
        gain = size * stiffness * rows
        solve = factorize(gain * rows, size * _PROXIMAL_WEIGHT / scaling.columns**2)

        def unpack(x: Array, v: Array) -> Iterate:
            s = scaling.cone.project(v)
            return Iterate(x, gain * (s - v), s / rows)

        def step(_: Any, state: Any) -> Any:
            x, v, violation = state  # the last is rows * (Ax - b)
            s = scaling.cone.project(v)
            pull = multiply_transpose(problem.A, gain * (2 * s - v + violation))
            dx = solve(-(multiply(problem.P, x) + problem.c + pull))
            moved = rows * multiply(problem.A, dx)
            v -= _RELAXATION * (violation + moved + s)
            return x + _RELAXATION * dx, v, violation + _RELAXATION * moved

        def one_round(carry: Any) -> Any:
            count, progress, state, anderson = carry
            x, v = jnp.split(state / metric, [n])
            before = unpack(x, v)
            violation = rows * (multiply(problem.A, x) - problem.b)
            x, v, _ = lax.fori_loop(0, steps_per_round, step, (x, v, violation))
            status, point = decide(problem, scaling, before, unpack(x, v), tolerance)
            state, anderson = anderson.propose(state, jnp.concatenate([x, v]) * metric)
            steps = progress.steps + steps_per_round
            return count + 1, Progress(point, status, steps), state, anderson

        x, y, s = old = progress.point
        state = jnp.concatenate([x, rows * s - y / gain]) * metric
        progress = lax.while_loop(
            lambda carry: (carry[0] < rounds) & is_running(carry[1]),
            one_round,
            (jnp.int32(0), progress, state, Anderson.start(state)),
        )[1]
        size = _retune(problem, scaling, size, old, progress.point)
        return progress, size, jnp.minimum(rounds + rounds // 2 + 1, _LONGEST_EPOCH)

    first = start, balanced_step_size(scaling), jnp.int32(_FIRST_EPOCH)
    return lax.while_loop(lambda carry: is_running(carry[0]), epoch, first)[0]
