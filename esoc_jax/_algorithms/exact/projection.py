"""The projection of a block of rows: the body of the XLA and Pallas kernels."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._base.numerics import widen
from ..._base.shapes import Pair, PerRow, PerW, PerZ
from ..layout import Layout
from ..operation import Operands, Operation, Results
from ..search import Piece


class ActiveSet(NamedTuple):
    """Which smooth piece of the projection a row lies on.

    Entry i is active if `scale * z_i / a_i <= cut`. The cut is -1 inside the cone, 0
    where u = 0, positive in case 3, and NaN in a bad row. In case 3 the scale is a power
    of two that makes w safe to square; elsewhere it is 1.
    """

    scale: PerRow
    cut: PerRow


def _spread(per_row: PerRow, like: Array) -> Array:
    return jnp.broadcast_to(per_row, like.shape)


def _breakpoints(z: PerZ, slopes: PerZ | None, scale: PerRow) -> PerZ:
    b = z * _spread(scale, z)
    if slopes is None:
        return b
    # The maximum keeps the compiler from fusing this product into some of its uses, which
    # would round the terms of Σ a y unlike the sum.
    return jnp.maximum(b * (1 / slopes), float(jnp.finfo(b.dtype).min))


class Root:
    """The root of g in each row, t = c + rest, and all that follows from it.

    r and t are scaled. What is spread over a row ends in a division, which XLA computes
    once for the row; anything cheaper it would repeat for every entry.
    """

    def __init__(
        self, layout: Layout, negate: bool, z: PerZ, w: PerW, slopes: PerZ | None
    ) -> None:
        def signed(a: Array) -> Array:
            return -widen(a) if negate else widen(a)

        r, scale, unscale = layout.scaled_norm(list(map(widen, layout.parts(w))))
        z_parts = list(map(signed, layout.parts(z)))
        a_parts = [None] * len(z_parts) if slopes is None else layout.parts(slopes)
        b = [_breakpoints(*each, scale) for each in zip(z_parts, a_parts, strict=True)]
        if slopes is not None:
            b = list(map(layout.spoiled_by_slopes, b, layout.parts(slopes)))
        weights = [None if a is None else a * a for a in a_parts]

        self.layout, self.z, self.w, self.slopes = layout, signed(z), signed(w), slopes
        self.columns = z_parts, a_parts
        self.r, self.scale, self.unscale = r, scale, unscale
        self.piece = piece = self._search(b, weights)
        self.valid = (piece.excess == piece.excess) & (r < jnp.inf)
        self.between = self.valid & ~piece.inside & (piece.shortfall(r) > 0)
        self.rest = self._rest()

    def _search(self, b: list[PerZ], weights: list[PerZ | None]) -> Piece:
        if self.layout.unrolls(self.z):
            return self.layout.search_columns(b, weights, self.r)
        return self.layout.search(b[0], weights[0], self.r)

    def _rest(self) -> PerRow:
        piece = self.piece
        rest = self.by_case(piece.shortfall(self.r), 0, 0) / self.or_one(1 + piece.weight)
        if self.slopes is None:
            return rest
        # A rounding past a steep breakpoint would lift its entry far.
        room = jnp.where(self.between, jnp.maximum(piece.end - piece.c, 0), 0)
        return self.layout.once(jnp.minimum(rest, room))

    def by_case(
        self, between: PerRow, inside: PerRow | int, case_2: PerRow | int
    ) -> PerRow:
        inside, case_2 = (jnp.full_like(self.r, a) for a in (inside, case_2))
        elsewhere = jnp.where(self.piece.inside, inside, case_2)
        return jnp.where(self.between, between, jnp.where(self.valid, elsewhere, jnp.nan))

    def or_one(self, between: PerRow) -> PerRow:
        return jnp.where(self.between, between, 1)

    def t(self) -> PerRow:
        """Zero outside case 3."""
        return jnp.where(
            self.rest > 0, jnp.minimum(self.piece.c + self.rest, self.r), self.rest
        )

    def lifted_to(self, t: PerRow) -> PerZ:
        """max(z, a t)."""
        z = self.z
        if self.slopes is None:
            return self.layout.clamp(z, _spread(t / self.scale, z))
        return self.layout.clamp(z, _spread(t, z) * self.slopes * _spread(self.unscale, z))

    def primal(self) -> Pair:
        t = self.t()
        ratio = self.by_case(t, 1, 0) / self.or_one(self.r)
        return self.lifted_to(t), self.w * _spread(ratio, self.w)

    def y(self, z: PerZ, slopes: PerZ | None) -> PerZ:
        """The root stays as two terms here, so that Σ a y = ‖v‖ survives cancellation."""
        rest = _spread(self.rest, z)
        if slopes is None:  # outside case 3 the same formula gives z⁻, if nothing is scaled
            c = _spread(jnp.where(self.between, self.piece.c, 0), z)
            gap = c - _breakpoints(z, None, self.or_one(self.scale))
            return jnp.maximum(gap + rest, 0) * _spread(self.or_one(self.unscale), z)
        gap = _spread(self.piece.c, z) - _breakpoints(z, slopes, self.scale)
        gap = jnp.maximum(gap + rest, 0) * slopes * _spread(self.unscale, z)
        return jnp.where(rest > 0, gap, jnp.where(-z > rest, -z, rest))

    def norm_of_v(self) -> PerRow:
        """Scaled, and in case 3 alone."""
        return jnp.minimum(self.piece.excess + self.piece.weight * self.rest, self.r)

    def dual(self) -> Pair:
        ratio = self.by_case(self.norm_of_v(), 0, 1) / self.or_one(self.r)
        return self.y(self.z, self.slopes), -self.w * _spread(ratio, self.w)

    def distance(self) -> tuple[PerRow, Pair]:
        """The norm of (y, v), and its gradient, which is zero at zero and at infinity."""
        (y, v), layout = self.dual(), self.layout
        norm_of_v = self.by_case(self.norm_of_v(), 0, self.r) * self.unscale
        # Columns that were sliced from y would make a GPU's compiler store it.
        parts = list(map(self.y, *self.columns)) if layout.unrolls(y) else [y]
        length, scale, unscale = layout.scaled_norm(parts, norm_of_v)
        factor = jnp.where(length == 0, 0, jnp.full_like(length, -1))
        factor /= jnp.where(length == 0, 1, length)
        y = jnp.where(_spread(factor, y) == 0, 0, y)
        dz, dw = (a * _spread(scale, a) * _spread(factor, a) for a in (y, v))
        return length * unscale, (dz, dw)

    def active_set(self) -> ActiveSet:
        # No breakpoint lies between c and the root. A quarter of the way there, the cut is
        # above zero, and rounding cannot lift it to a breakpoint that ties with the root.
        cut = self.by_case(4 * self.piece.c + self.rest, -1, 0)
        cut /= self.or_one(jnp.full_like(cut, 4))
        return ActiveSet(jnp.where(cut > 0, self.scale, 1), cut)


class _CircularRoot(Root):
    """For p = 1, in so few steps that XLA may as well repeat them for each use."""

    def _search(self, b: list[PerZ], weights: list[PerZ | None]) -> Piece:
        (only,), r = b, self.r
        weight = jnp.ones_like(r) if weights[0] is None else weights[0]
        excess = weight * jnp.where(only > 0, 0, -only)
        return Piece(jnp.where(only > 0, only, 0), excess, weight, only >= r, r)

    def _step(self) -> PerRow:
        return self.piece.shortfall(self.r) / (1 + self.piece.weight)

    def _rest(self) -> PerRow:
        return self.by_case(self._step(), 0, 0)

    def t(self) -> PerRow:
        r, t = self.r, self.piece.c + self._step()
        t = t if self.slopes is None else jnp.where(t > r, r, t)
        zero_or_nan = r - r
        return jnp.where(self.piece.inside | (t < 0), 0, t) + zero_or_nan

    def primal(self) -> Pair:
        r, t, inside = self.r, self.t(), self.piece.inside
        ratio = jnp.where(inside, 1 + (r - r), t) / jnp.where(inside | (r == 0), 1, r)
        return self.lifted_to(t), self.w * _spread(ratio, self.w)


def find_root(layout: Layout, negate: bool, z: PerZ, w: PerW, slopes: PerZ | None) -> Root:
    is_circular = z.shape[-1] == 1 and layout.unrolls(z)
    return (_CircularRoot if is_circular else Root)(layout, negate, z, w, slopes)


def distance(layout: Layout, operation: Operation, at: Operands) -> Results:
    value, gradient = find_root(layout, False, *operation.unpacked(at)).distance()
    return Results(residuals=gradient if operation.residuals else None, value=value)


def project(layout: Layout, operation: Operation, at: Operands) -> Results:
    root = find_root(layout, operation.negate, *operation.unpacked(at))
    return Results(
        root.primal() if operation.has_primal else None,
        root.dual() if operation.has_dual else None,
        root.active_set() if operation.residuals else None,
    )
