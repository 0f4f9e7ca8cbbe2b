"""The smoothed projection. `docs/mathematics.md` has the formulas.

With d_i = a_i s - z_i, the dual part is y_i = φ(d_i), and Y = Σ a_i y_i. The smoothed norm
s solves ρ² + θ² = 1, where ρ = r / (s + Y) and θ = τ / s.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._base.numerics import (
    combine_pairwise,
    nan_unless,
    power_of_two_scale,
    slope_in_range,
    spread,
    to_bits,
    widen,
)
from ..._base.shapes import Bool, Pair, PerRow, PerW, PerZ
from ..layout import Layout
from ..operation import Operands, Operation, Results
from ..search import halfway, narrow

_NEWTON_STEPS = 40
_STRAIGHT_STEPS = 10  # these settle ordinary rows, down to τ = ‖w‖ / 1000
_STRAIGHT_WIDTH = 4  # for longer rows such steps compile slowly, or do not fuse
_FINE_WIDTH = 8  # in eps: the reach of the search between two neighbouring numbers


class SmoothedRoot(NamedTuple):
    """The smoothed norm s, scaled, as two terms whose sum has more digits than either."""

    near: PerRow
    rest: PerRow


class _Entries(NamedTuple):
    """Scaled, and finite."""

    z: PerZ
    a: PerZ
    counted: Bool[Array, "*batch p"]  # not masked


class _Barrier(NamedTuple):
    d: PerZ
    hypotenuse: PerZ  # of d and 2 √μ
    tail: PerZ  # φ(-|d|), by which smoothing lifts both x_i and y_i

    @property
    def y(self) -> PerZ:
        return jnp.where(self.d > 0, self.d, 0) + self.tail

    @property
    def activity(self) -> PerZ:
        """φ'(d), from 0 to 1. In this form its own derivative does not cancel."""
        lean = self.tail / self.hypotenuse
        return jnp.where(self.d > 0, 1 - lean, lean)

    @property
    def inactivity(self) -> PerZ:
        """1 - φ'(d), with all its digits where it is small."""
        lean = self.tail / self.hypotenuse
        return jnp.where(self.d > 0, lean, 1 - lean)


class ScaledRows:
    """Rows brought near 1 by a power of two. A bad row becomes a harmless one."""

    def __init__(
        self, layout: Layout, z: PerZ, w: PerW, slopes: PerZ | None, smoothing: PerRow
    ) -> None:
        self.layout = layout
        a = jnp.ones_like(z) if slopes is None else spread(slopes, z)
        sizes = [layout.max(jnp.abs(part)) for part in layout.parts(lax.stop_gradient(w))]
        largest = combine_pairwise([*sizes, lax.stop_gradient(smoothing)], jnp.maximum)
        self.scale, self.unscale = power_of_two_scale(largest)
        good = (z == z) & slope_in_range(a)
        flaws = self.sum(jnp.where(good, 0, jnp.ones_like(z)))
        self.valid = (flaws == 0) & (largest < jnp.inf) & (smoothing > 0)

        # Past these bounds squares leave the range, and no digit of the answer changes.
        far = 2.0 ** (jnp.finfo(z.dtype).maxexp // 2 - 4)
        faint = 2.0 ** (14 - jnp.finfo(z.dtype).maxexp // 2)
        counted = good & (z < jnp.inf)
        scaled = jnp.where(counted & (z > -jnp.inf), z, 0) * self.scale
        scaled = jnp.where(z == -jnp.inf, -far, jnp.clip(scaled, -far, far))
        self.entries = _Entries(scaled, jnp.where(good, a, 1), counted)
        self.w = jnp.where(self.valid, w, 0) * self.scale
        self.tau = jnp.maximum(jnp.where(self.valid, smoothing, 1) * self.scale, faint)
        self.count = jnp.maximum(self.sum(counted.astype(z.dtype)), 1)
        self.mu = self.tau * self.tau / self.count
        self.r_squared = self.sum(self.w * self.w)

    def sum(self, a: Array) -> PerRow:
        return combine_pairwise(list(map(self.layout.sum, self.layout.parts(a))), jnp.add)

    def barrier(self, entries: _Entries, s: PerRow, rest: PerRow) -> _Barrier:
        z, a, counted = entries
        # The maximum keeps a compiler from fusing the product into the difference in some
        # passes and not in others. Along a steep entry that would move the root.
        d = jnp.where(counted, (jnp.maximum(a * s, 0) - z) + a * rest, -1)
        hypotenuse = jnp.sqrt(d * d + 4 * self.mu)
        tail = 2 * self.mu / (hypotenuse + jnp.where(d > 0, d, -d))
        return _Barrier(d, hypotenuse, jnp.where(counted, tail, 0))

    def most_pull(self, s: PerRow) -> PerRow:
        """From ‖u‖² = s² - τ². Along a steep entry it has more digits than the sum."""
        least = s * s * (1 - 8 * float(jnp.finfo(s.dtype).eps)) - self.tau * self.tau
        most = s * jnp.sqrt(self.r_squared / jnp.where(least > 0, least, 1)) - s
        return jnp.where((least > 0) & (most > 0), most, jnp.inf)

    def newton_step(self, root: SmoothedRoot) -> tuple[PerRow, PerRow]:
        """ψ = 1 - ‖(ρ, θ)‖, and Newton's step on 1 / ‖(ρ, θ)‖, which is nearly linear."""
        pulls, stiffnesses = [], []
        for part in zip(*map(self.layout.parts, self.entries), strict=True):
            entries = _Entries(*part)
            barrier = self.barrier(entries, *root)
            pulls.append(entries.a * barrier.y)
            stiffnesses.append(entries.a * entries.a * barrier.activity)
        pull, stiffness = (
            self.layout.sum(combine_pairwise(each, jnp.add))
            for each in (pulls, stiffnesses)
        )
        s = root.near + root.rest
        per_total, per_s = 1 / (s + pull), 1 / s
        rho_squared = self.r_squared * per_total * per_total
        theta_squared = jnp.square(self.tau * per_s)
        squares = rho_squared + theta_squared
        psi = 1 - jnp.sqrt(squares)
        rate = rho_squared * per_total * (1 + stiffness) + theta_squared * per_s
        return psi, -psi * (squares / rate)


class _Bracket(NamedTuple):
    """Of s. Along a steep entry the pull may leap between two neighbouring values of s.

    One of them then becomes the anchor, and the numbers 1 to 2 stand for points near it.
    """

    trial: PerRow
    low: PerRow
    high: PerRow
    anchor: PerRow  # zero until then
    step: PerRow  # the last one, which is infinite until the row is done


def _fine_unit(anchor: PerRow) -> PerRow:
    return _FINE_WIDTH * float(jnp.finfo(anchor.dtype).eps) * anchor


def _point(trial: PerRow, anchor: PerRow) -> SmoothedRoot:
    return SmoothedRoot(
        jnp.where(anchor > 0, anchor, trial), (trial - 1.5) * _fine_unit(anchor)
    )


def _in_lockstep(
    rows: ScaledRows, low: PerRow, high: PerRow, is_sloped: bool
) -> SmoothedRoot:
    def close(low: PerRow, high: PerRow, anchor: PerRow, bits: int | None = None) -> Pair:
        return narrow(
            lambda s: rows.newton_step(_point(s, anchor))[0] < 0, low, high, 2, bits
        )

    zero = 0 * high
    low, high = close(low, high, zero)
    if is_sloped:
        digits = jnp.finfo(high.dtype).nmant
        return _point(close(zero + 1, zero + 2, high, digits)[1], high)
    step = rows.newton_step(SmoothedRoot(high, zero))[1]
    return SmoothedRoot(high, jnp.clip(step, low - high, 0))


def _with_no_loop(rows: ScaledRows, low: PerRow, high: PerRow) -> SmoothedRoot:
    """A fixed count of steps. A row is settled if the error that is left is a rounding."""
    layout, s, zero = rows.layout, high, 0 * high
    for _ in range(_STRAIGHT_STEPS):
        psi, step = rows.newton_step(SmoothedRoot(s, zero))
        low, high = jnp.where(psi < 0, s, low), jnp.where(psi < 0, high, s)
        proposal = jnp.maximum(s + step, rows.tau)
        is_useful = (proposal >= low) & (proposal <= high)
        s = jnp.where(is_useful, proposal, jnp.sqrt(low * high))
    s = lax.optimization_barrier(s)  # XLA might compute it twice, and round it differently
    psi, step = rows.newton_step(SmoothedRoot(s, zero))
    # The slope changes by a share of itself: over s, or where a d is √μ.
    bend = jnp.abs(step) * (1 / s + layout.max(rows.entries.a) / jnp.sqrt(rows.mu))
    is_settled = jnp.abs(psi) * (bend + jnp.abs(psi)) <= float(jnp.finfo(s.dtype).eps)
    layout.leave_open(~(is_settled & (bend < 1)))
    return SmoothedRoot(s, step)


def _find_root(rows: ScaledRows, is_sloped: bool) -> SmoothedRoot:
    """Newton's method within [τ, ‖(r, τ)‖], bisecting the bits if it leaves that."""
    tau, layout, info = rows.tau, rows.layout, jnp.finfo(rows.tau.dtype)
    eps, cap = float(info.eps), _NEWTON_STEPS + info.bits + info.nmant

    def advance(carry: tuple[Array, _Bracket]) -> tuple[Array, _Bracket]:
        count, old = carry
        s, is_fine = old.trial, old.anchor > 0
        psi, step = rows.newton_step(_point(s, old.anchor))
        step /= jnp.where(is_fine, _fine_unit(old.anchor), 1)
        low, high = jnp.where(psi < 0, s, old.low), jnp.where(psi < 0, old.high, s)
        # Among many ties a step can vanish in rounding, so it is at least an ulp.
        stride = jnp.maximum(jnp.abs(step), eps * s)
        proposal = jnp.where(psi < 0, s + stride, s - stride)
        proposal = jnp.maximum(proposal, jnp.where(is_fine, 0, tau))
        is_useful = (proposal > low) & (proposal < high) & (count < _NEWTON_STEPS)
        following = jnp.where(is_useful, proposal, halfway(low, high))

        is_off, is_closed = jnp.abs(psi) > 4 * eps, to_bits(high) - to_bits(low) <= 1
        done, refines = ~is_off | (is_closed & is_fine), is_off & is_closed & ~is_fine
        # If no point will do, one above the root keeps v in the dual cone.
        last = jnp.where(is_off, high - s, jnp.clip(step, low - s, high - s))
        return count + 1, _Bracket(
            jnp.where(done, s, jnp.where(refines, 1.5, following)),
            jnp.where(refines, 1, low),
            jnp.where(refines, 2, high),
            jnp.where(refines, s, old.anchor),
            jnp.where(done, last, jnp.inf),
        )

    def goes_on(carry: tuple[Array, _Bracket]) -> Array:
        count, is_open = carry[0], layout.largest(carry[1].step) == jnp.inf
        return (count == 0) | (is_open & (count <= cap))

    low, high = tau * (1 - eps), jnp.sqrt(rows.r_squared + tau * tau) * (1 + 2 * eps)
    if not layout.stops_early:
        return _in_lockstep(rows, low, high, is_sloped)
    if not layout.has_loops and rows.entries.z.shape[-1] <= _STRAIGHT_WIDTH:
        return _with_no_loop(rows, low, high)
    start = _Bracket(high, low, high, 0 * high, high + jnp.inf)
    _, end = lax.while_loop(goes_on, advance, (jnp.int32(0), start))
    near, rest = _point(end.trial, end.anchor)
    return SmoothedRoot(
        near, rest + end.step * jnp.where(end.anchor > 0, _fine_unit(near), 1)
    )


def project(layout: Layout, operation: Operation, at: Operands) -> Results:
    assert at.smoothing is not None
    z, w, slopes = operation.unpacked(at)
    z, w = (-widen(a) if operation.negate else widen(a) for a in (z, w))
    rows = ScaledRows(layout, z, w, slopes, at.smoothing)
    root = _find_root(rows, slopes is not None)
    s, a, barrier = root.near + root.rest, rows.entries.a, rows.barrier(rows.entries, *root)
    pull = jnp.minimum(rows.sum(a * barrier.y), rows.most_pull(s))
    # With r as a floor, rounding cannot carry u or v out of its cone.
    total = jnp.maximum(s + pull, jnp.sqrt(rows.r_squared))
    total += nan_unless(rows.valid, s.dtype)
    unscale = rows.unscale + nan_unless(rows.valid, s.dtype)

    x = jnp.maximum(z, a * s * unscale) + barrier.tail * unscale
    is_far = z * rows.scale < rows.entries.z
    y = jnp.where(is_far, a * s * unscale - z, barrier.y * unscale)
    return Results(
        (x, w * (s / total)) if operation.has_primal else None,
        (y, -w * (pull / total)) if operation.has_dual else None,
        root if operation.residuals else None,
    )
