"""Douglas-Rachford steps towards the least ξ with h - Gξ in a cone.

The state t is -Gξ + λ / ρ at the solution, where λ holds the multipliers. It leaves h out,
so a loose bound costs no digits. Each member has its own step size ρ.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._base.shapes import Int, Scalar
from ...cones import Cone
from .._common import by_bits, quotient, select
from .._constants import RESIDUAL_NOISE
from .columns import Columns, Flags, PerMember, dots, lengths, violations
from .extrapolation import History
from .factors import Factors
from .rounds import Budget, stepped

_RELAXATION = 1.7  # each step goes this far past the plain one
_FIRST_STIFFNESS = 3.0  # ρ times the mean of σ²
# A larger ρ would amplify the rounding of t past the tolerance.
_MOST_RHO_BY_BITS, _LEAST_RHO = (1e7, 1e3), 1e-4
# ρ moves once the rule asks for the first factor, and then by at most the second.
_WORTH_A_CHANGE, _MOST_CHANGE = 1.5, 5.0
_LONGER_WAIT = 1.5  # after each change
_REACH_BY_BITS = (1e6, 1e3)  # a set so many times farther than x is long counts as empty


class Reduced(NamedTuple):
    factors: Factors
    cone: Cone
    h: Columns

    def xi(self, t: Columns, rho: PerMember) -> Columns:
        """After the proximal step, in the basis V."""
        sigma = self.factors.sigma[:, None]
        return -rho * sigma / (1 + rho * sigma**2) * (self.factors.U.T @ t)

    def halves(self, t: Columns, rho: PerMember) -> tuple[Columns, Columns]:
        """-Gξ after the proximal step, and λ / ρ after the projection."""
        image = self.factors.U @ (-self.factors.sigma[:, None] * self.xi(t, rho))
        return image, violations(self.cone, self.h + (2 * image - t))

    def change(self, t: Columns, rho: PerMember) -> Columns:
        """Of t, in one step."""
        image, scaled = self.halves(t, rho)
        return _RELAXATION * (image + scaled - t)


class Progress(NamedTuple):
    t: Columns
    rho: PerMember
    rounds: Int[Array, "1 members"]
    passes: Flags
    is_hopeless: Flags


class _Tuning(NamedTuple):
    rho: PerMember
    multipliers: Columns  # at the last look
    slacks: Columns  # less h
    wait: PerMember  # rounds between looks
    due: PerMember  # the round of the next


class _Search(NamedTuple):
    judged: Progress
    t: Columns  # at which the next round starts
    tuning: _Tuning
    history: History


def first_rho(factors: Factors) -> Scalar:
    squares = factors.sigma**2
    mean = quotient(squares.sum(), jnp.sum(squares > 0, dtype=squares.dtype))
    return _FIRST_STIFFNESS / jnp.where(mean > 0, mean, 1)


def _tuned(
    old: _Tuning, judged: Progress, multipliers: Columns, slacks: Columns
) -> _Tuning:
    """If ρ is too small, the multipliers creep on alone. If too large, the slacks do.

    Each change lengthens the wait for the next, or ρ might swing for ever.
    """
    ratio = lengths(multipliers - old.multipliers) / (
        old.rho * lengths(slacks - old.slacks)
    )
    factor = jnp.clip(jnp.sqrt(ratio), 1 / _MOST_CHANGE, _MOST_CHANGE)
    is_worth = (jnp.maximum(factor, 1 / factor) > _WORTH_A_CHANGE) & (judged.rounds > 1)
    most = by_bits(_MOST_RHO_BY_BITS, slacks.dtype)
    rho = jnp.clip(jnp.where(is_worth, old.rho * factor, old.rho), _LEAST_RHO, most)
    wait = jnp.where(is_worth, old.wait * _LONGER_WAIT, old.wait)
    now = judged.rounds.astype(rho.dtype)
    new = _Tuning(rho, multipliers, slacks, wait, now + jnp.floor(wait))
    return select((now >= old.due) & ~judged.passes, new, old)


def search(
    problem: Reduced,
    size_of: Callable[[Columns], PerMember],
    start: tuple[Columns, PerMember],
    tolerance: Scalar,
    budget: Budget,
) -> Progress:
    """From ξ, `size_of` gives the length that the tolerance is a share of."""
    factors, _, h = problem
    noise = RESIDUAL_NOISE * float(jnp.finfo(h.dtype).eps)

    def judge(
        t: Columns, rho: PerMember, miss: Columns, pulls: Columns
    ) -> tuple[Flags, Flags]:
        """`pulls` is λ. ξ + G'λ is ρ G' times the miss, and the gap about λ' times it."""
        xi = problem.xi(t, rho)
        dual, size = rho * factors.sigma[:, None] * (factors.U.T @ miss), size_of(xi)
        leverage = jnp.maximum(quotient(lengths(pulls), lengths(xi) + lengths(dual)), 1)
        is_rounding = lengths(miss) <= noise * lengths(t)
        is_stationary = is_rounding | (lengths(dual) <= tolerance * size)
        passes = is_stationary & (leverage * lengths(miss) <= tolerance * size)
        # No point of the set is nearer than -h'λ / |G'λ|.
        margin = -dots(jnp.where(pulls == 0, 0, h), pulls)
        reach = by_bits(_REACH_BY_BITS, t.dtype) * (lengths(xi) + size)
        return passes, ~passes & ~(margin <= reach * lengths(dual - xi))

    def advance(old: _Search) -> _Search:
        rho = old.tuning.rho
        t = stepped(partial(problem.change, rho=rho), old.t, budget.per_round - 1)
        image, scaled = problem.halves(t, rho)
        miss, multipliers = image + scaled - t, rho * scaled
        judged = Progress(t, rho, old.judged.rounds + 1, *judge(t, rho, miss, multipliers))
        proposal, history = old.history.propose(old.t, t + _RELAXATION * miss)
        tuning = _tuned(old.tuning, judged, multipliers, image + miss)
        is_same = tuning.rho == rho
        proposal = jnp.where(is_same, proposal, image + miss + multipliers / tuning.rho)
        history = history._replace(seen=jnp.where(is_same, history.seen, 0))
        return _Search(judged, proposal, tuning, history)

    def goes_on(state: _Search) -> Flags:
        _, _, rounds, passes, is_hopeless = state.judged
        return ~is_hopeless & (budget.is_exact | (~passes & (rounds < budget.rounds)))

    t, rho = start
    t = stepped(partial(problem.change, rho=rho), t, budget.odd_steps)
    no, ones = jnp.zeros(rho.shape, bool), jnp.ones_like(rho)
    unjudged = Progress(t, rho, no.astype(jnp.int32), no, no)
    first = _Search(unjudged, t, _Tuning(rho, t, t, ones, ones), History.start(t))
    return budget.run(advance, goes_on, first).judged
