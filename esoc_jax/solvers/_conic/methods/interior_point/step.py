"""Mehrotra's predictor and corrector, as `interior_point.h` explains them.

A step holds no loop. Its vectors are scaled: y is multiplied by W, and s and the rows are
divided by it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ....._base.shapes import Int, Scalar
from ...._common import (
    FAILED_FACTORIZATION,
    RUNNING,
    STALLED,
    all_finite,
    by_bits,
    select,
)
from ...._constants import (
    COLD_SHARE,
    LEAST_PROXIMAL_MU,
    PROXIMAL_X,
    SHORTEST_STRIDE,
    TO_BOUNDARY,
)
from ...matrices import Vector, multiply
from ...problem import Iterate
from .form import Form
from .scaling import Scaled
from .system import Pair, factorize

_PROXIMAL_Y, _SINGLE_PROXIMAL_X = 1e-8, 1e-4  # as PROXIMAL_X, for equations and for float32
# Rounding may leave P slightly indefinite. A failed step is taken again with a share of P's
# diagonal added: at first so many eps of the data, then so many times that, up to the last.
_FIRST_RESCUE, _NEXT_RESCUE, _MOST_RESCUE = 8, 30, 1e-2
_CAREFUL = 1e-9  # the residuals that are left when a rough factor no longer serves


class State(NamedTuple):
    point: Iterate  # of the embedding, divided by its τ
    kappa: Scalar
    left: Scalar  # the share of the embedding's residuals
    rescue: Scalar


def cold_start(form: Form) -> State:
    """Each product is 1 above its target, and its slack suits a loose bound."""
    s = jnp.where(form.is_head, jnp.maximum(form.h, 1), 0)
    y = jnp.where(form.is_head, 1 / jnp.maximum(form.h, 1), 0)
    if form.targets is not None:
        y *= 1 + jnp.pad(form.targets, (0, form.height - form.linear))
    if form.limits is not None:
        z = jnp.maximum(jnp.tile(form.limits, 2), 1)
        y, s = (
            jnp.append(z, y),
            jnp.append(jnp.where(form.is_pair[: form.sides], 1 / z, 0), s),
        )
    one = jnp.ones((), s.dtype)
    return State(Iterate(jnp.zeros_like(form.c), y, s), one, one, 0 * one)


def warm_start(form: Form, cold: State, guess: Iterate, violations: Vector) -> State:
    y, s = (
        form.into_cones(guess.y),
        jnp.where(form.is_equation, 0, form.into_cones(guess.s)),
    )
    if form.limits is not None:
        e = jnp.where(form.is_pair[: form.sides], form.on_sides(violations), 0)
        z = jnp.tile(form.limits, 2) - form.on_sides(y)
        y, s = jnp.append(jnp.maximum(z, 0), y), jnp.append(jnp.maximum(e, 0), s)
    pairs = zip(cold.point, (guess.x, y, s), strict=True)
    point = Iterate(*(COLD_SHARE * a + (1 - COLD_SHARE) * b for a, b in pairs))
    return cold._replace(
        point=point, kappa=COLD_SHARE * cold.kappa, left=COLD_SHARE * cold.left
    )


class _Direction(NamedTuple):
    step: Iterate
    tau: Scalar
    kappa: Scalar
    longest: Scalar  # in the embedding


class _Step:
    def __init__(self, form: Form, state: State) -> None:
        (x, y, s), sides = state.point, form.sides
        self.form, self.kappa, self.scaled = form, state.kappa, Scaled(form, s, y)
        lines, lam = self.scaled.lines, self.scaled.lam
        self.targets = jnp.zeros_like(lam)
        self.surplus, self.shortfall = (
            lam,
            jnp.zeros_like(state.kappa),
        )  # λ, less the target over λ
        if form.targets is not None:
            self.targets = jnp.pad(form.targets, (sides, form.height - form.linear))
            self.divisor = jnp.where(self.targets > 0, lam, 1)
            lacks = jnp.where(self.targets > 0, self.targets / self.divisor - lam, 0)
            self.surplus = jnp.where(self.targets > 0, jnp.maximum(-lacks, 0), lam)
            self.shortfall = lam @ jnp.maximum(lacks, 0)
        self.gap = lam @ self.surplus + state.kappa
        degree = jnp.sum(lines.is_pair, dtype=x.dtype) + len(form.lifting.heads) + 1
        self.mu = (self.gap + self.shortfall) / degree

        self.dual = multiply(form.P, x) + form.c + y[sides:] @ form.G
        primal = form.G @ x + s[sides:] - form.h
        compliances = jnp.where(
            form.is_equation, _PROXIMAL_Y * self.mu / (1 + y[sides:] ** 2), 1
        )
        if form.limits is not None:  # the sides are eliminated, which softens their rows
            self.w = lines.w[:sides]
            self.inverse_w = self.scaled.times(-1, jnp.ones_like(primal))
            unpaid = jnp.tile(form.limits, 2) - y[:sides] - form.on_sides(y[sides:])
            self.unpaid, primal = self.w * unpaid, primal - form.from_sides(s)
            compliances += self.inverse_w**2 * form.from_sides(self.w**2, 1)
        self.primal = self.scaled.times(-1, primal)
        shifts = (
            by_bits((PROXIMAL_X, _SINGLE_PROXIMAL_X), x.dtype)
            * jnp.maximum(self.mu, LEAST_PROXIMAL_MU)
            / (1 + x**2)
        )
        if form.P is not None:
            shifts += state.rescue * jnp.diag(form.P)
        R = self.scaled.times(-1, form.G)
        self.solver = factorize(
            form.P,
            shifts,
            R,
            compliances,
            form.equations,
            is_careful=state.left < _CAREFUL,
        )

    def solve(
        self, share: Scalar | float, aim: Vector, guess: Pair | None = None
    ) -> tuple[Vector, Vector, Scalar]:
        """dx and dy that remove a share of the residuals, with ds + dy = -aim.

        Also returns the work that the residuals do along them.
        """
        form, sides = self.form, self.form.sides
        rhs = aim[sides:] - share * self.primal
        if sides:
            rhs -= self.inverse_w * form.from_sides(
                self.w * (aim[:sides] + share * self.unpaid)
            )
        dx, dy = self.solver(-share * self.dual, rhs, guess)
        work = self.dual @ dx - self.primal @ dy
        if sides:
            dz = share * self.unpaid - self.w * form.on_sides(self.inverse_w * dy)
            dy, work = jnp.append(dz, dy), work - self.unpaid @ (aim[:sides] + dz)
        return dx, dy, work

    def direction(self) -> tuple[_Direction, Scalar]:
        """The corrector, and the share of the residuals that it removes."""
        lam, kappa, gap, surplus = self.scaled.lam, self.kappa, self.gap, self.surplus
        solutions = jax.vmap(self.solve, (None, 0))(1.0, jnp.stack([2 * surplus, surplus]))
        along_tau, plain = zip(*map(jnp.unstack, solutions), strict=True)
        resistance = jnp.maximum(gap - along_tau[2], kappa)

        def with_tau(found: tuple, aim: Vector, kappa_aim: Scalar, drop: Scalar) -> tuple:
            tau = (drop - kappa_aim - lam @ aim + found[2]) / resistance
            return *(found[i] + tau * along_tau[i] for i in range(2)), tau

        def whole(parts: tuple, aim: Vector, kappa_aim: Scalar) -> _Direction:
            dx, dy, tau = parts
            ds, d_kappa = -aim - 2 * tau * surplus - dy, -kappa_aim - 2 * tau * kappa
            steepest = jnp.max(jax.vmap(self.scaled.steepness)(jnp.stack([ds, dy])))
            steepest = jnp.maximum(steepest, -d_kappa / kappa)
            longest = jnp.where(steepest > tau, 1 / (steepest - tau), jnp.inf)
            return _Direction(Iterate(dx, dy, ds), tau, d_kappa, longest)

        predictor = with_tau(plain, surplus, kappa, gap)
        (_, dy, ds), tau, d_kappa, longest = whole(predictor, surplus, kappa)
        centring = (1 - jnp.minimum(longest, 1)) ** 3
        target, share = centring * self.mu, 1 - centring
        aim = lam + self.scaled.quotient(target, ds + tau * lam, dy + tau * lam)
        if self.form.targets is not None:
            held = jnp.minimum(self.targets, lam**2)
            aim -= (self.targets + tau**2 * held) / self.divisor
        kappa_aim = kappa + tau * (d_kappa + tau * kappa) - target
        drop = share * gap - self.shortfall
        dx, dy, tau = with_tau(self.solve(share, aim), aim, kappa_aim, drop)
        # Heavy rows amplify the rounding of dx in dy, which would stay in the residuals.
        guess = dx, dy[self.form.sides :]
        dx, dy, _ = self.solve(share + tau, aim + 2 * tau * surplus, guess)
        return whole((dx, dy, tau), aim, kappa_aim), share


@jax.named_scope("esoc_barrier_step")
def step(form: Form, old: State, eps: float) -> tuple[State, Int[Array, ""]]:
    """With RUNNING, or else the reason why the state stays. `eps` is that of the data."""
    taken = _Step(form, old)
    ((dx, dy, ds), tau, d_kappa, longest), share = taken.direction()
    length = jnp.minimum(TO_BOUNDARY * longest, 1)
    moved = length / (1 + length * tau)
    change = dx, taken.scaled.times(-1, dy), taken.scaled.times(1, ds)
    point = Iterate(*(a + moved * d for a, d in zip(old.point, change, strict=True)))
    # A full step removes the residuals, but never all of the gap.
    left = old.left * jnp.maximum(1 - length * share, 1 - TO_BOUNDARY)
    new = State(point, old.kappa + moved * d_kappa, left, old.rescue)

    is_finite = all_finite(new)
    has_failed = ~is_finite & (taken.mu < jnp.inf)  # or rounding has reached the boundary
    rescue = jnp.maximum(_NEXT_RESCUE * old.rescue, _FIRST_RESCUE * eps)
    tries_again = has_failed & (rescue < _MOST_RESCUE) & (form.P is not None)
    has_moved = is_finite & (length > SHORTEST_STRIDE)
    status = jnp.where(has_failed, FAILED_FACTORIZATION, STALLED)
    status = jnp.where(has_moved | tries_again, RUNNING, status).astype(jnp.int32)
    return select(has_moved, new, old._replace(rescue=rescue)), status
