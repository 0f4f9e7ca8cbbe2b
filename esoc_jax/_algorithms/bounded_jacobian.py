"""How the bounded projection changes, in formulas that can be differentiated again.

Either t is the level of its piece, and moves with the point as it does without bounds. Or
it is pinned, to max_norm, to an upper / a, or to a lower / a at a jump.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._base.numerics import spread, widen
from .._base.shapes import Bool, Pair, PerRow, PerZ
from .layout import Layout
from .operations import Bounds, Operands, Operation, Results

_TIE = 8  # in eps: how near to t a bound must come to be the one that pins it


class _Piece:
    """r and t are scaled. Their changes are not."""

    def __init__(self, layout: Layout, operation: Operation, operands: Operands) -> None:
        assert operands.bounds is not None
        self.layout, self.bounds = layout, operands.bounds
        z, self.w = map(widen, operation.split(operands.point))
        signed_scale, t = operands.active_set
        self.scale = lax.stop_gradient(jnp.abs(signed_scale))
        self.is_curved, self.keeps_w = t > 0, t < 0
        self.is_level = self.is_curved & (signed_scale > 0)
        self.t = jnp.where(t > 0, t, 0)
        self.zero_or_nan = jnp.where(t == t, 0, lax.stop_gradient(t))
        self.z, self.a = z, jnp.ones_like(z)
        if operands.slopes is not None:
            self.a = spread(operands.slopes, z)

        self.lower, self.upper = (spread(a, z) for a in self.bounds[:2])
        b = self.as_norm(jnp.maximum(z, self.lower))
        self.at_upper = (z >= self.upper) & (z < jnp.inf)
        at_apex = (t == 0) & (b <= 0) & (self.lower < 0)
        self.on_cone = ~self.at_upper & ((b < t) | at_apex)
        self.at_lower = ~self.at_upper & ~self.on_cone & (z <= self.lower) & (z < jnp.inf)
        squares = layout.quick_sum(jnp.square(self.w * self.scale))
        self.r = jnp.sqrt(jnp.where(self.is_curved, squares, 1))

    def as_norm(self, x: PerZ) -> PerZ:
        return lax.stop_gradient(x * self.scale / self.a)

    def sum_where(self, counts: Bool[Array, "*batch p"], terms: PerZ) -> PerRow:
        return self.layout.quick_sum(jnp.where(counts, terms, 0))

    def pinned_change(self, da: PerZ, change: Bounds) -> PerRow:
        """Bounds that tie share the derivative evenly."""
        t, slack = self.t / self.scale, _TIE * float(jnp.finfo(self.t.dtype).eps) * self.t
        dt = jnp.zeros_like(t)
        for bound, d_bound, may_pin in [
            (self.lower, change.lower, self.z < self.lower),
            (self.upper, change.upper, self.z < jnp.inf),
        ]:
            pins = may_pin & (jnp.abs(self.as_norm(bound) - self.t) <= slack)
            count = self.sum_where(pins, jnp.ones_like(da))
            total = self.sum_where(pins, (d_bound - t * da) / self.a)
            dt = jnp.where(count > 0, total / jnp.maximum(count, 1), dt)
        max_norm = spread(self.bounds.max_norm, t)
        return jnp.where(max_norm * self.scale <= self.t + slack, change.max_norm, dt)


def _filled(change: Array | None, like: Array) -> Array:
    return jnp.zeros_like(like) if change is None else spread(change, like)


def bounded_change(
    layout: Layout, operation: Operation, operands: Operands, change: Operands | None
) -> tuple[Pair, PerRow]:
    """(dx, du) and the change of the scaled t. `change` has those of slopes and bounds."""
    piece = _Piece(layout, operation, operands)
    dz, dw = map(widen, operation.split(operands.tangent))
    a, on_cone, direction = piece.a, piece.on_cone, piece.w * piece.scale
    dr = jnp.where(piece.is_curved, layout.quick_sum(direction * dw), 0) / piece.r

    pull = a * dz
    pinned: Array | float = 0
    lift = held = pinned
    if change is not None:
        assert change.bounds is not None
        t, da = piece.t / piece.scale, _filled(change.slopes, dz)
        d_bounds = Bounds._make(map(_filled, change.bounds, (dz, dz, t)))
        pull += (jnp.where(on_cone & piece.is_level, piece.z, 0) - 2 * a * t) * da
        pinned, lift = piece.pinned_change(da, d_bounds), t * da
        held = jnp.where(piece.at_upper, d_bounds.upper, d_bounds.lower)
    level = (dr + piece.sum_where(on_cone, pull)) / (1 + piece.sum_where(on_cone, a * a))
    dt = jnp.where(piece.is_level, level, jnp.where(piece.is_curved, pinned, 0))

    dx = jnp.where(piece.at_upper | piece.at_lower, held, dz)
    dx = jnp.where(on_cone, a * dt + lift, dx)
    ratio = jnp.where(piece.keeps_w, 1, piece.t / piece.r)
    du = ratio * dw + direction * ((dt - ratio * dr) / piece.r)
    poison = 1 + piece.zero_or_nan
    return (dx * poison, du * poison), dt * piece.scale


def bounded_product(layout: Layout, operation: Operation, operands: Operands) -> Results:
    return Results(bounded_change(layout, operation, operands, None)[0])
