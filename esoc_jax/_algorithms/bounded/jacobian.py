"""How the bounded projection changes, in formulas that can be differentiated again.

Either t is the level of its piece, and moves with the point as it does without bounds. Or
it is pinned, to max_norm, to an upper / a, or to a lower / a at a jump.
"""

import jax.numpy as jnp
from jax import Array, lax

from ..._base.numerics import spread, widen
from ..._base.shapes import Bool, PerRow, PerZ
from ..family import Change
from ..layout import Layout
from ..operation import Operands, Operation, Results
from .projection import BoundedRoot

_TIE = 8  # in eps: how near to t a bound must come to be the one that pins it


class _Piece:
    """r and t are scaled. Their changes are not."""

    def __init__(self, layout: Layout, operation: Operation, operands: Operands) -> None:
        self.layout = layout
        z, self.w = map(widen, operation.split(operands.point))
        signed_scale, t = operands.root
        self.scale = lax.stop_gradient(jnp.abs(signed_scale))
        self.is_curved, self.keeps_w = t > 0, t < 0
        self.is_level = self.is_curved & (signed_scale > 0)
        self.t = jnp.where(t > 0, t, 0)
        self.zero_or_nan = jnp.where(t == t, 0, lax.stop_gradient(t))
        self.z, self.a = z, jnp.ones_like(z)
        if operands.slopes is not None:
            self.a = spread(operands.slopes, z)

        self.lower, self.upper, self.max_norm = _bounds(operands, z, t)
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

    def pinned_change(self, da: PerZ, d_bounds: list[Array]) -> PerRow:
        """Bounds that tie share the derivative evenly."""
        t, slack = self.t / self.scale, _TIE * float(jnp.finfo(self.t.dtype).eps) * self.t
        dt, (d_lower, d_upper, d_max_norm) = jnp.zeros_like(t), d_bounds
        for bound, d_bound, may_pin in [
            (self.lower, d_lower, self.z < self.lower),
            (self.upper, d_upper, self.z < jnp.inf),
        ]:
            pins = may_pin & (jnp.abs(self.as_norm(bound) - self.t) <= slack)
            count = self.sum_where(pins, jnp.ones_like(da))
            total = self.sum_where(pins, (d_bound - t * da) / self.a)
            dt = jnp.where(count > 0, total / jnp.maximum(count, 1), dt)
        return jnp.where(self.max_norm * self.scale <= self.t + slack, d_max_norm, dt)


def _filled(change: Array | None, like: Array) -> Array:
    return jnp.zeros_like(like) if change is None else spread(change, like)


def _bounds(at: Operands, z: PerZ, t: PerRow) -> list[Array]:
    return [_filled(at.lower, z), _filled(at.upper, z), _filled(at.max_norm, t)]


def change(
    layout: Layout, operation: Operation, operands: Operands, moved: Operands | None
) -> Change:
    piece = _Piece(layout, operation, operands)
    dz, dw = map(widen, operation.split(operands.tangent))
    a, on_cone, direction = piece.a, piece.on_cone, piece.w * piece.scale
    dr = jnp.where(piece.is_curved, layout.quick_sum(direction * dw), 0) / piece.r

    pull = a * dz
    pinned: Array | float = 0
    lift = held = pinned
    if moved is not None:
        t, da = piece.t / piece.scale, _filled(moved.slopes, dz)
        d_bounds = _bounds(moved, dz, t)
        pull += (jnp.where(on_cone & piece.is_level, piece.z, 0) - 2 * a * t) * da
        pinned, lift = piece.pinned_change(da, d_bounds), t * da
        held = jnp.where(piece.at_upper, d_bounds[1], d_bounds[0])
    level = (dr + piece.sum_where(on_cone, pull)) / (1 + piece.sum_where(on_cone, a * a))
    dt = jnp.where(piece.is_level, level, jnp.where(piece.is_curved, pinned, 0))

    dx = jnp.where(piece.at_upper | piece.at_lower, held, dz)
    dx = jnp.where(on_cone, a * dt + lift, dx)
    ratio = jnp.where(piece.keeps_w, 1, piece.t / piece.r)
    du = ratio * dw + direction * ((dt - ratio * dr) / piece.r)
    poison = 1 + piece.zero_or_nan
    d_root = BoundedRoot(None, dt * piece.scale)  # type: ignore[arg-type]
    return Change((dx * poison, du * poison), None, d_root)


def product(layout: Layout, operation: Operation, operands: Operands) -> Results:
    return Results(change(layout, operation, operands, None).primal)
