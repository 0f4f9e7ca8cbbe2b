"""The projection onto x ≥ a ‖d u‖, exact or smoothed. So does `elliptic.h`, if exact.

u = w / (1 + λ d²), and s is ‖d u‖ or its smoothed form. λ solves λ s = Y, where the pull
Y is Σ a y at s. `docs/mathematics.md` has the formulas.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._base.numerics import (
    nan_unless,
    power_of_two_scale,
    scale_in_range,
    slope_in_range,
    spread,
    to_bits,
    widen,
)
from ..._base.shapes import PerRow, PerW, PerZ
from ..layout import Layout
from ..operation import Operands, Operation, Results
from ..search import NEWTON_STEPS, halfway, step_cap

_NOISE = 6  # in eps: the search aims this far below the root, and accepts twice that
_LEAST_SLOPE = 0.125  # of the true one: lets a step near case 2 grow only so much
_STRAIGHT_STEPS = 8  # these settle ordinary rows


class EllipticRoot(NamedTuple):
    """u = w / (1 + λ d²), and s is ‖d u‖, smoothed and scaled."""

    multiplier: PerRow  # λ: 0 inside the cone, and NaN in a bad row
    s: PerRow  # -1 in case 2


class Norm(NamedTuple):
    """Of d u at some λ."""

    s: PerRow
    fall: PerRow  # -s' / s
    rise: PerRow  # (λ s)' / s


class Entries(NamedTuple):
    """Of z at some s."""

    gap: PerZ  # a s - z
    hypotenuse: PerZ  # of that and 2 √μ
    tail: PerZ  # by which smoothing lifts both x and y

    @property
    def y(self) -> PerZ:
        return jnp.where(self.gap > 0, self.gap, 0) + self.tail

    @property
    def activities(self) -> tuple[PerZ, PerZ]:
        """The slope of y in the gap, and 1 less that."""
        lean = self.tail / jnp.where(self.tail > 0, self.hypotenuse, 1)
        return jnp.where(self.gap > 0, 1 - lean, lean), jnp.where(
            self.gap > 0, lean, 1 - lean
        )


class EllipticRows:
    """Rows brought near 1 by a power of two. A bad row becomes a harmless one."""

    def __init__(self, layout: Layout, operation: Operation, at: Operands) -> None:
        assert at.scales is not None
        z, w = (
            -widen(a) if operation.negate else widen(a) for a in operation.split(at.point)
        )
        self.layout, self.given, info = layout, (z, w), jnp.finfo(z.dtype)
        a, d = (
            jnp.ones_like(z) if at.slopes is None else spread(at.slopes, z),
            spread(at.scales, w),
        )
        tau = at.smoothing
        largest = layout.max(jnp.abs(lax.stop_gradient(w)))
        largest = largest if tau is None else jnp.maximum(largest, lax.stop_gradient(tau))
        self.scale, self.unscale = power_of_two_scale(largest)
        good, is_fit = (z == z) & slope_in_range(a), scale_in_range(d)
        flaws = sum(layout.sum((~each).astype(z.dtype)) for each in (good, is_fit))
        self.valid = (flaws == 0) & (largest < jnp.inf) & (True if tau is None else tau > 0)

        self.far = 2.0 ** (info.maxexp // 2 - 4)  # past this, squares leave the range
        self.counted = good & (z < jnp.inf)
        scaled = jnp.where(self.counted & (z > -jnp.inf), z, 0) * self.scale
        self.z = jnp.where(z == -jnp.inf, -self.far, jnp.clip(scaled, -self.far, self.far))
        self.a, self.d = jnp.where(good, a, 1), jnp.where(is_fit, d, 1)
        self.w, self.tau = jnp.where(self.valid, w, 0) * self.scale, None
        if tau is not None:
            faint = 2.0 ** (14 - info.maxexp // 2)
            self.tau = jnp.maximum(jnp.where(self.valid, tau, 1) * self.scale, faint)
            self.count = jnp.maximum(layout.sum(self.counted.astype(z.dtype)), 1)

    def shares(self, multiplier: PerRow) -> tuple[PerW, PerW]:
        """Of w, those that u keeps and that it loses."""
        keeps = 1 / (1 + multiplier)
        loses = multiplier * keeps * self.d * self.d
        return keeps / (keeps + loses), loses / (keeps + loses)

    def norm(self, multiplier: PerRow) -> Norm:
        # With the factor 1 + λ, the squares stay in range however large λ is.
        keeps = 1 / (1 + multiplier)
        loses, squares = multiplier * keeps, self.d * self.d
        inverse = 1 / (keeps + loses * squares)
        terms = jnp.square(self.d * self.w * inverse) * inverse
        plain, steep = (self.layout.sum(each) for each in (terms, terms * squares))
        total = keeps * plain + loses * steep
        is_zero, total = total == 0, jnp.where(total == 0, 1, total)
        t = jnp.where(is_zero, 0, keeps * jnp.sqrt(total))
        fall, rise = keeps * steep / total, jnp.where(is_zero, 1, keeps * plain / total)
        if self.tau is None:
            return Norm(t, fall, rise)
        squared = t * t + self.tau * self.tau
        return Norm(
            jnp.sqrt(squared),
            fall * t * t / squared,
            (rise * t * t + self.tau * self.tau) / squared,
        )

    def entries(self, s: PerRow) -> Entries:
        # The maximum keeps a compiler from fusing the product in only some passes.
        gap = jnp.where(self.counted, jnp.maximum(self.a * s, -1) - self.z, -1)
        size = jnp.where(gap > 0, gap, -gap)
        if self.tau is None:
            return Entries(gap, size, jnp.zeros_like(gap))
        mu = self.tau * self.tau / self.count
        hypotenuse = jnp.sqrt(gap * gap + 4 * mu)
        return Entries(
            gap, hypotenuse, jnp.where(self.counted, 2 * mu / (hypotenuse + size), 0)
        )


class _Bracket(NamedTuple):
    trial: PerRow  # the next λ to try, or -1 once the row is done
    low: PerRow
    s: PerRow  # at low
    high: PerRow


def _find_root(rows: EllipticRows) -> EllipticRoot:
    """A λ just below the root, where the pull keeps v in the dual cone.

    A step takes 1 / s as linear in λ, which is exact for equal scales. Bisection of the bit
    patterns takes over when it leaves the bracket, or the budget is spent.
    """
    layout, info = rows.layout, jnp.finfo(rows.z.dtype)
    eps, cap = float(info.eps), step_cap(info.dtype)

    def advance(carry: tuple[Array, _Bracket]) -> tuple[Array, _Bracket]:
        count, old = carry
        is_open, multiplier = old.trial >= 0, jnp.maximum(old.trial, 0)
        norm = rows.norm(multiplier)
        at = rows.entries(norm.s)
        # An entry within rounding of its kink may be gone in an ulp, so it is left out.
        is_sure = at.hypotenuse > 4 * _NOISE * eps * rows.a * norm.s
        weight = layout.sum(jnp.where(is_sure, rows.a * rows.a * at.activities[0], 0))
        surplus = layout.sum(rows.a * at.y) / norm.s - multiplier
        below = (surplus >= 0) | (multiplier == 0)
        low, high = (
            jnp.where(below, multiplier, old.low),
            jnp.where(below, old.high, multiplier),
        )

        noise, slope = _NOISE * eps * (multiplier + weight), norm.rise + weight * norm.fall
        step = (surplus - noise) / jnp.maximum(
            slope - norm.fall * surplus, _LEAST_SLOPE * slope
        )
        is_useful = (
            (multiplier + step > low) & (multiplier + step < high) & (count < NEWTON_STEPS)
        )
        following = jnp.where(is_useful, multiplier + step, halfway(low, high))
        is_done = (below & ~(surplus > 2 * noise)) | (to_bits(high) - to_bits(low) <= 1)
        return count + 1, _Bracket(
            jnp.where(is_open & ~is_done, following, -1),
            jnp.where(is_open, low, old.low),
            jnp.where(is_open & below, norm.s, old.s),
            high,
        )

    def advance_or_end(carry: tuple[Array, _Bracket]) -> tuple[Array, _Bracket]:
        """The count alone ends the loop, for the reason that `hybrid` gives."""
        count, bracket = advance(carry)
        return jnp.where(layout.largest(bracket.trial) >= 0, count, cap), bracket

    zero = 0 * rows.scale
    is_apex = zero > 0
    if rows.tau is None:
        deficit = layout.sum(rows.a * rows.entries(zero).y)
        is_apex = (deficit > 0) & (
            deficit >= jnp.sqrt(layout.sum(jnp.square(rows.w / rows.d)))
        )
    most = 2.0 ** (info.maxexp * 5 // 8)  # here u is far below a rounding of w
    start = (
        jnp.int32(0),
        _Bracket(jnp.where(is_apex, -1, zero), zero, zero - 1, zero + most),
    )
    if layout.has_loops:
        _, end = lax.while_loop(lambda carry: carry[0] < cap, advance_or_end, start)
    else:
        _, end = lax.fori_loop(0, _STRAIGHT_STEPS, lambda _, carry: advance(carry), start)
        layout.leave_open(end.trial >= 0)
    return EllipticRoot(end.low + nan_unless(rows.valid, info.dtype), end.s)


def project(layout: Layout, operation: Operation, operands: Operands) -> Results:
    rows = EllipticRows(layout, operation, operands)
    (z, w), root = rows.given, _find_root(rows)
    is_apex, s = root.s < 0, jnp.maximum(root.s, 0)
    zero_or_nan, at = 0 * root.multiplier, rows.entries(s)
    kept, lost = rows.shares(root.multiplier)
    unscale = rows.unscale + zero_or_nan
    bound = rows.a * s * unscale
    x = layout.clamp(z, bound) + at.tail * unscale
    is_unscaled = is_apex | (z * rows.scale < -rows.far)
    y = jnp.where(is_unscaled, layout.clamp(bound - z, zero_or_nan), at.y * unscale)
    u, v = (
        w * jnp.where(is_apex, zero_or_nan, kept),
        -w * jnp.where(is_apex, 1 + zero_or_nan, lost),
    )
    return Results(
        (x, u) if operation.has_primal else None,
        (y, v) if operation.has_dual else None,
        root if operation.residuals else None,
    )
