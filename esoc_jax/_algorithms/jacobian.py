"""The formula of the generalized Jacobian, differentiable to any order.

With the active set A fixed, the projection is the smooth map

    t = (r + Σ_A a z) / (1 + Σ_A a²),   x_A = a t,   u = w t / r.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._numerics import combine_pairwise, widen
from .operations import Operands, Operation, Point, Results
from .rows import Layout


def _total(term: Callable[..., Array], *arrays: Array) -> Array:
    """The sum of `term` along rows, in a form that XLA fuses with its neighbours."""
    parts = zip(*map(Layout().parts, arrays), strict=True)
    total = combine_pairwise([term(*map(widen, each)) for each in parts], jnp.add)
    return total if total.shape[-1] == 1 else jnp.sum(total, axis=-1, keepdims=True)


class _SmoothPiece(NamedTuple):
    """The point, and what the formula needs of it. r and t are scaled."""

    z: Array
    w: Array
    a: Array
    scale: Array  # negative for the dual, whose point is negated
    cut: Array

    @classmethod
    def at(cls, operation: Operation, operands: Operands) -> "_SmoothPiece":
        z, w = operation.split(operands.point)
        scale, cut = operands.active_set
        a = jnp.ones_like(widen(z)) if operands.slopes is None else operands.slopes
        a = jnp.expand_dims(a, range(z.ndim - a.ndim))
        return cls(z, w, a, -scale if operation.negate else scale, cut)

    def is_active(self, z: Array, a: Array) -> Array:
        return z * self.scale / a <= self.cut

    def active_part(self, z: Array, a: Array) -> Array:
        """Scaled z on the active set. It is finite, so that derivatives are."""
        counted = self.is_active(z, a) & (z * self.scale > -jnp.inf)
        return jnp.where(counted, z, 0) * self.scale

    def solve(self) -> tuple[Array, Array, Array]:
        """r, t and the slope of g. Outside case 3, r = 1 and t = 0."""
        between = self.cut > 0
        squares = _total(lambda w: jnp.square(w * self.scale), self.w)
        weight = _total(
            lambda z, a: jnp.where(self.is_active(z, a), a * a, 0), self.z, self.a
        )
        moment = _total(lambda z, a: a * self.active_part(z, a), self.z, self.a)
        r = jnp.sqrt(jnp.where(between, squares, 1))
        return r, jnp.where(between, r + moment, 0) / (1 + weight), 1 + weight


def jacobian_product(operation: Operation, operands: Operands) -> Results:
    """J(v) times the tangent, or for the dual I - J(-v) times it."""
    piece = _SmoothPiece.at(operation, operands)
    z, w, a, scale, cut = piece
    dz, dw = operation.split(operands.tangent)
    r, t, slope = piece.solve()

    def pulled(z: Array, a: Array, dz: Array) -> Array:
        return jnp.where(piece.is_active(z, a), a * dz, 0)

    # Divisions come last, as XLA repeats anything cheaper for every entry of a row.
    between, zero_or_nan = cut > 0, jnp.where(cut == cut, 0, cut)
    dr = jnp.where(between, _total(lambda w, dw: (w * scale) * dw, w, dw), 0) / r
    dt = jnp.where(between, dr + _total(pulled, z, a, dz), zero_or_nan) / slope
    ratio = jnp.where(cut < 0, 1, t) / r
    radial = (dt - ratio * dr) / r

    z, w, dz, dw = map(widen, (z, w, dz, dw))
    dx = jnp.where(z * scale / a > cut, dz, a * dt)
    du = ratio * dw + (w * scale) * radial
    if operation.negate:
        return Results(dual=operation.join(dz - dx, dw - du, operands.point))
    return Results(primal=operation.join(dx, du, operands.point))


def slope_terms(operation: Operation, at: Operands, da: Array) -> tuple[Point, Point]:
    """`(shift, carried)`: changing the slopes by `da` moves P_L by J shift + carried.

    For the dual both are negated, to match its negated point.
    """
    piece = _SmoothPiece.at(operation, at)
    z, w, a, scale = widen(piece.z), widen(piece.w), piece.a, piece.scale
    r, t, _ = piece.solve()
    between = piece.cut > 0
    da = jnp.expand_dims(da, range(z.ndim - da.ndim))
    da = jnp.where(piece.is_active(z, a) & between, da, 0)
    carried = da * (t / scale)
    pull = jnp.sum(da * ((a * t - piece.active_part(z, a)) / scale), -1, keepdims=True)
    direction = jnp.where(between, w, 0) * scale / r
    return (
        operation.join(-carried, -direction * pull, at.point),
        operation.join(carried, jnp.zeros_like(w), at.point),
    )
