"""The smoothed projection. `docs/mathematics.md` has the formulas.

With d_i = a_i s - z_i, the dual part is y_i = φ(d_i), and Y = Σ a_i y_i. The smoothed norm
s solves ρ² + θ² = 1, where ρ = r / (s + Y) and θ = τ / s.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._base.numerics import (
    combine_pairwise,
    nan_unless,
    power_of_two_scale,
    slope_in_range,
    to_bits,
    widen,
)
from .._base.shapes import Bool, PerRow, PerW, PerZ
from .layout import Layout
from .operations import Operation, Results, SmoothedRoot
from .search import narrow

_NEWTON_STEPS = 40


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
        """φ'(d), from 0 to 1."""
        return self.y / self.hypotenuse


class ScaledRows:
    """Rows brought near 1 by a power of two. A bad row becomes a harmless one."""

    def __init__(
        self, layout: Layout, z: PerZ, w: PerW, slopes: PerZ | None, smoothing: PerRow
    ) -> None:
        self.layout = layout
        a = jnp.ones_like(z) if slopes is None else jnp.broadcast_to(slopes, z.shape)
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

    def barrier(self, entries: _Entries, s: PerRow, rest: PerRow | None = None) -> _Barrier:
        z, a, counted = entries
        d = a * s - z if rest is None else (a * s - z) + a * rest
        d = jnp.where(counted, d, -1)
        hypotenuse = jnp.sqrt(d * d + 4 * self.mu)
        tail = 2 * self.mu / (hypotenuse + jnp.where(d > 0, d, -d))
        return _Barrier(d, hypotenuse, jnp.where(counted, tail, 0))

    def newton_step(self, s: PerRow) -> tuple[PerRow, PerRow]:
        """ψ = 1 - ‖(ρ, θ)‖, and Newton's step on 1 / ‖(ρ, θ)‖, which is nearly linear."""
        pulls, stiffnesses = [], []
        for part in zip(*map(self.layout.parts, self.entries), strict=True):
            entries = _Entries(*part)
            barrier = self.barrier(entries, s)
            pulls.append(entries.a * barrier.y)
            stiffnesses.append(entries.a * entries.a * barrier.activity)
        pull, stiffness = (
            self.layout.sum(combine_pairwise(each, jnp.add))
            for each in (pulls, stiffnesses)
        )
        per_total, per_s = 1 / (s + pull), 1 / s
        rho_squared = self.r_squared * per_total * per_total
        theta_squared = jnp.square(self.tau * per_s)
        squares = rho_squared + theta_squared
        psi = 1 - jnp.sqrt(squares)
        rate = rho_squared * per_total * (1 + stiffness) + theta_squared * per_s
        return psi, -psi * (squares / rate)


class _Bracket(NamedTuple):
    s: PerRow  # the next point to try
    low: PerRow
    high: PerRow
    rest: PerRow  # the last step, which is infinite until the row is done


def _find_root(
    newton_step: Callable[[PerRow], tuple[PerRow, PerRow]],
    tau: PerRow,
    r_squared: PerRow,
    layout: Layout,
) -> SmoothedRoot:
    """Newton's method within [τ, ‖(r, τ)‖], bisecting the bits if it leaves that."""
    info = jnp.finfo(tau.dtype)
    eps = float(info.eps)

    def advance(carry: tuple[Array, _Bracket]) -> tuple[Array, _Bracket]:
        count, old = carry
        s = old.s
        psi, step = newton_step(s)
        low, high = jnp.where(psi < 0, s, old.low), jnp.where(psi < 0, old.high, s)
        gap = to_bits(high) - to_bits(low)
        middle = lax.bitcast_convert_type(to_bits(low) + (gap >> 1), s.dtype)
        # Among many ties a step can vanish in rounding, so it is at least an ulp.
        stride = jnp.maximum(jnp.abs(step), eps * s)
        proposal = jnp.maximum(jnp.where(psi < 0, s + stride, s - stride), tau)
        is_useful = (proposal > low) & (proposal < high) & (count < _NEWTON_STEPS)
        done = ~(jnp.abs(psi) > 4 * eps) | (gap <= 1)
        following = jnp.where(done, s, jnp.where(is_useful, proposal, middle))
        rest = jnp.where(done, jnp.clip(step, low - s, high - s), jnp.inf)
        return count + 1, _Bracket(following, low, high, rest)

    def goes_on(carry: tuple[Array, _Bracket]) -> Array:
        count, is_open = carry[0], layout.largest(carry[1].rest) == jnp.inf
        return (count == 0) | (is_open & (count <= _NEWTON_STEPS + info.bits))

    start = jnp.sqrt(r_squared + tau * tau) * (1 + 2 * eps)
    if not layout.stops_early:
        low, high = narrow(lambda s: newton_step(s)[0] < 0, tau * (1 - eps), start, 1)
        return SmoothedRoot(high, jnp.clip(newton_step(high)[1], low - high, 0))
    _, end = lax.while_loop(
        goes_on,
        advance,
        (jnp.int32(0), _Bracket(start, tau * (1 - eps), start, start + jnp.inf)),
    )
    return SmoothedRoot(end.s, end.rest)


def smooth_rows(
    layout: Layout,
    operation: Operation,
    z: PerZ,
    w: PerW,
    slopes: PerZ | None,
    smoothing: PerRow,
) -> Results:
    """Results are in the working dtype, and points are pairs."""
    z, w = (-widen(a) if operation.negate else widen(a) for a in (z, w))
    rows = ScaledRows(layout, z, w, slopes, smoothing)
    root = _find_root(rows.newton_step, rows.tau, rows.r_squared, layout)
    s, a, barrier = root.near + root.rest, rows.entries.a, rows.barrier(rows.entries, *root)
    pull = rows.sum(a * barrier.y)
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
