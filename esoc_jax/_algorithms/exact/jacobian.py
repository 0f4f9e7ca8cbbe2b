"""The formulas of the derivatives, themselves differentiable to any order.

With the active set A fixed, the projection is the smooth map

    t = (r + Σ_A a z) / (1 + Σ_A a²),   x_A = a t,   u = w t / r.
"""

import jax.numpy as jnp
from jax import Array, lax

from ..._base.numerics import widen
from ..._base.shapes import Bool, Pair, PerRow, PerW, PerZ
from ..layout import Layout
from ..operation import Operands, Operation, Results


class _ActiveEntries:
    """The point, and which of its entries are active."""

    def __init__(self, operation: Operation, operands: Operands) -> None:
        self.negate = operation.negate
        self.z, self.w = z, _ = operation.split(operands.point)
        scale, self.cut = lax.stop_gradient(operands.root)
        self.scale = -scale if operation.negate else scale  # negates the point too
        a = jnp.ones_like(widen(z)) if operands.slopes is None else operands.slopes
        self.a, self.between = jnp.expand_dims(a, range(z.ndim - a.ndim)), self.cut > 0

    def is_active(self, z: PerZ, a: PerZ) -> Bool[Array, "*batch p"]:
        return z * self.scale / a <= self.cut

    def active_part(self, z: PerZ, a: PerZ) -> PerZ:
        """Scaled z on the active set. It is finite, so that derivatives are."""
        counted = self.is_active(z, a) & (z * self.scale > -jnp.inf)
        return jnp.where(counted, z, 0) * self.scale

    def slope_terms(self, t: PerRow) -> tuple[Bool[Array, "*batch p"], PerRow, PerZ]:
        """Which entries are active; t, unscaled; and g' dt / da."""
        z, size = widen(self.z), jnp.abs(self.scale)
        leverage = (self.active_part(z, self.a) - 2 * self.a * t) / size
        return self.is_active(z, self.a), t / size, leverage


class _SmoothPiece(_ActiveEntries):
    """What the formulas need of each row. r and t are scaled."""

    def __init__(self, layout: Layout, operation: Operation, operands: Operands) -> None:
        super().__init__(operation, operands)
        self.layout, z, a = layout, self.z, self.a
        squares = layout.total(lambda w: jnp.square(w * self.scale), self.w)
        weight = layout.total(lambda z, a: jnp.where(self.is_active(z, a), a * a, 0), z, a)
        moment = layout.total(lambda z, a: a * self.active_part(z, a), z, a)
        # Outside case 3, r = 1 and t = 0.
        self.r = jnp.sqrt(jnp.where(self.between, squares, 1))
        self.stiffness = 1 + weight  # g'
        self.t = jnp.where(self.between, self.r + moment, 0) / self.stiffness

    def changes(self, dz: PerZ, dw: PerW) -> tuple[PerRow, PerRow]:
        """dr and dt. Divisions come last, as XLA repeats anything cheaper along a row."""

        def pulled(z: PerZ, a: PerZ, dz: PerZ) -> PerZ:
            return jnp.where(self.is_active(z, a), a * dz, 0)

        along = self.layout.total(lambda w, dw: (w * self.scale) * dw, self.w, dw)
        dr = jnp.where(self.between, along, 0) / self.r
        pull = self.layout.total(pulled, self.z, self.a, dz)
        zero_or_nan = jnp.where(self.cut == self.cut, 0, self.cut)
        return dr, jnp.where(self.between, dr + pull, zero_or_nan) / self.stiffness

    def product(self, dz: PerZ, dw: PerW) -> Pair:
        dr, dt = self.changes(dz, dw)
        ratio = jnp.where(self.cut < 0, 1, self.t) / self.r
        radial = (dt - ratio * dr) / self.r
        z, w, dz, dw = map(widen, (self.z, self.w, dz, dw))
        dx = jnp.where(z * self.scale / self.a > self.cut, dz, self.a * dt)
        du = ratio * dw + (w * self.scale) * radial
        return (dz - dx, dw - du) if self.negate else (dx, du)


def jacobian_product(layout: Layout, operation: Operation, operands: Operands) -> Results:
    """J(v) times the tangent, or for the dual I - J(-v) times it."""
    piece = _SmoothPiece(layout, operation, operands)
    moved = piece.product(*operation.split(operands.tangent))
    return operation.as_results(moved, moved)


def slope_product(layout: Layout, operation: Operation, operands: Operands) -> Results:
    """How P_L(v) moves with the slopes. P_M(v) = v + P_L(-v) moves as P_L(-v) does."""
    piece = _SmoothPiece(layout, operation, operands)
    active, t, leverage = piece.slope_terms(piece.t)
    matters = active & piece.between
    leverage = jnp.where(matters, leverage, 0)
    da = jnp.where(matters, operands.tangent[0], 0)
    dt = layout.total(jnp.multiply, leverage, da) / piece.stiffness
    direction = jnp.where(piece.between, widen(piece.w), 0) * piece.scale / piece.r
    dx = jnp.where(matters, piece.a * dt + t * da, 0)
    return operation.as_results(*[(dx, direction * dt)] * 2)


def root_and_change(
    layout: Layout, operation: Operation, operands: Operands
) -> tuple[PerRow, PerRow]:
    """t and dt: all the sums along a row that `slope_pullback` needs."""
    piece = _SmoothPiece(layout, operation, operands)
    return piece.t, piece.changes(*operation.split(operands.tangent))[1]


def slope_cotangent(
    operation: Operation, operands: Operands, t: PerRow, dt: PerRow
) -> PerZ:
    """Outside case 3, t and dt are zero."""
    active, t, leverage = _ActiveEntries(operation, operands).slope_terms(t)
    dx, _ = operation.split(operands.tangent)
    return jnp.where(active, t * widen(dx) + jnp.where(active, leverage, 0) * dt, 0)


def slope_pullback(layout: Layout, operation: Operation, operands: Operands) -> Results:
    """The transpose of `slope_product`."""
    per_row = root_and_change(layout, operation, operands)
    return Results(value=slope_cotangent(operation, operands, *per_row))
