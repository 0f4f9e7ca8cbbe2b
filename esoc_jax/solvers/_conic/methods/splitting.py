"""The splitting of OSQP and COSMO, with Anderson acceleration as SCS applies it.

It needs only products with A, and solves with diagonal weights. The state is x and v, where
v + b has the Moreau parts s and y, scaled; with b left out, a huge bound costs no digits. A
*round* is a few plain steps, then a test and an extrapolation. An *epoch* is some rounds
with one factorization, after which the step size is tuned. Epochs lengthen, so the step
size settles.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from ..._common import RUNNING, largest, while_loop
from ..._staging import Target
from ..certificates import decide
from ..equilibration import Scaling
from ..matrices import multiply
from ..normal_equations import Factorize, by_conjugate_gradients
from ..posed import Posed
from ..problem import Iterate, Problem, Progress
from ..relaxation import Splitter
from .anderson import Anderson
from .in_jax import InJax
from .method import Options, Request

_STEPS_PER_ROUND = 10
_FIRST_EPOCH, _LONGEST_EPOCH = 3, 30  # in rounds
_RELAXATION = 1.6  # each step goes this far past the plain one
_PROXIMAL_WEIGHT = 1e-6  # of x, which makes the linear system definite
_EQUATION_WEIGHT = 1e3  # beside an inequality's, since an equation is always active
# Each rule may ask for a step size this many times larger or smaller. All tuning together
# stays within the second factor of the data's own ratio of y to s.
_MOST_IMBALANCE, _MOST_TUNING = 1e2, 1e6

_Epoch = tuple[Progress, Array, Array]  # with the step size, and the count of rounds
_Round = tuple[Array, Progress, Array, Anderson]  # its number, and the state [x, v]


def _retune(
    problem: Problem, scaling: Scaling, step_size: Array, old: Iterate, new: Iterate
) -> Array:
    """A blend of two rules: balance the residuals, and balance how far y and s moved."""
    Ax, Px = multiply(problem.A, new.x), multiply(problem.P, new.x)
    pull, rows, columns = (
        multiply(problem.A, new.y, transpose=True),
        scaling.rows,
        scaling.columns,
    )
    # What equilibration took for rounding residues in b may be the data.
    forced = largest(rows * problem.cone._nearest_in_dual(-problem.b))
    floor = jnp.where(forced > 0, jnp.minimum(forced, scaling.primal), scaling.primal)
    primal_size = rows * jnp.abs(problem.b) + largest(rows * Ax) + floor
    dual_size = jnp.maximum(largest(columns * Px), largest(columns * pull)) + scaling.dual
    primal = largest(rows * (Ax + new.s - problem.b) / primal_size)
    dual = largest(columns * (Px + problem.c + pull)) / dual_size
    flexible = problem.cone._rows().rigidity == 0
    dy = jnp.linalg.norm(jnp.where(flexible, new.y - old.y, 0) / scaling.rows)
    ds = jnp.linalg.norm(jnp.where(flexible, Ax - multiply(problem.A, old.x), 0) * rows)

    def ratio(a: Array, b: Array) -> Array:
        imbalance = jnp.where(a == b, 1, a / jnp.where(a == b, 1, b))
        return jnp.clip(imbalance, 1 / _MOST_IMBALANCE, _MOST_IMBALANCE)

    # Moves within the rounding of y say nothing, and could cancel the first rule for ever.
    noise = float(jnp.finfo(dy.dtype).eps) * largest(jnp.where(flexible, new.y, 0) / rows)
    by_moves = jnp.where(dy + ds * step_size > noise, ratio(dy, ds * step_size), 1)
    # The root of the rules' geometric mean, so that the size moves half of the way.
    step_size *= (ratio(primal, dual) * by_moves) ** 0.25
    natural = scaling.dual / scaling.primal
    most = natural * _MOST_TUNING * (scaling.primal / floor)
    return jnp.clip(step_size, natural / _MOST_TUNING, most)


def _admm(factorize: Factorize, posed: Posed, start: Progress, max_steps: int) -> Progress:
    problem, scaling, cone, rule = posed
    n, rows, b = problem.c.size, scaling.rows, scaling.rows * problem.b
    stiffness = _EQUATION_WEIGHT ** problem.cone._rows().rigidity.astype(rows.dtype)
    steps_per_round = min(_STEPS_PER_ROUND, max_steps)
    # The plain steps are nonexpansive in this norm of [x, v].
    metric = jnp.concatenate([_PROXIMAL_WEIGHT**0.5 / scaling.columns, stiffness**0.5])
    metric /= scaling.primal

    def is_running(progress: Progress) -> Array:
        return (progress.status == RUNNING) & (
            progress.steps <= max_steps - steps_per_round
        )

    def epoch(carry: _Epoch) -> _Epoch:
        progress, step_size, rounds = carry
        y_units = step_size * stiffness * rows
        solve = factorize(y_units * rows, step_size * _PROXIMAL_WEIGHT / scaling.columns**2)

        splitter = Splitter(cone, problem.relaxation.in_units(y_units, 1 / rows))

        def polar(v: Array) -> Array:
            return splitter.multipliers(-(v + b))

        def step(_: object, state: tuple[Array, ...]) -> tuple[Array, ...]:
            x, v, image = state  # the last is rows * Ax
            y = polar(v)
            pull = multiply(problem.A, y_units * (2 * y + v + image), transpose=True)
            dx = solve(-(multiply(problem.P, x) + problem.c + pull))
            moved = rows * multiply(problem.A, dx)
            v -= _RELAXATION * (image + moved + v + y)
            return x + _RELAXATION * dx, v, image + _RELAXATION * moved

        def one_round(carry: _Round) -> _Round:
            count, progress, state, anderson = carry
            x, v = jnp.split(state / metric, [n])
            before = progress.point._replace(x=x, y=y_units * polar(v))
            x, v, _ = lax.fori_loop(
                0, steps_per_round, step, (x, v, rows * multiply(problem.A, x))
            )
            after = Iterate(x, y_units * polar(v), splitter.slacks(-(v + b)) / rows)
            solved = rule.is_met(rule.errors(problem, after))
            drift = after.x - before.x, after.y - before.y
            status, point = decide(posed, after, *drift, solved=solved)
            state, anderson = anderson.propose(state, jnp.concatenate([x, v]) * metric)
            steps = progress.steps + steps_per_round
            return count + 1, Progress(point, status, steps), state, anderson

        x, y, s = old = progress.point
        # s - b has lost its digits where b is huge, and there it is -Ax.
        Ax = multiply(problem.A, x)
        is_lost = (
            jnp.abs(problem.b) * float(jnp.finfo(x.dtype).eps) ** 0.25
            > jnp.abs(Ax) + scaling.primal / rows
        )
        v = rows * jnp.where(is_lost & (y == 0), -Ax, s - problem.b) - y / y_units
        state = jnp.concatenate([x, v]) * metric
        progress = while_loop(
            lambda carry: (carry[0] < rounds) & is_running(carry[1]),
            one_round,
            (jnp.int32(0), progress, state, Anderson.start(state)),
        )[1]
        step_size = _retune(problem, scaling, step_size, old, progress.point)
        return progress, step_size, jnp.minimum(rounds + rounds // 2 + 1, _LONGEST_EPOCH)

    first = start, scaling.dual / scaling.primal, jnp.int32(_FIRST_EPOCH)
    return while_loop(lambda carry: is_running(carry[0]), epoch, first)[0]


class Splitting(InJax):
    name = "splitting"
    iterates_widened = False

    def obstacle(self, request: Request, target: Target, problem: Problem) -> str | None:
        return None

    def is_suited(self, request: Request, target: Target, problem: Problem) -> bool:
        return True

    def iterate(self, posed: Posed, start: Progress, options: Options) -> Progress:
        given = options.factorize
        factorize = (
            (lambda *pair: given(pair))
            if given
            else partial(by_conjugate_gradients, posed.problem)
        )
        return _admm(factorize, posed, start, options.max_steps)
