"""The projection of a block of rows: the body of the XLA and Pallas kernels."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from .._base.numerics import combine_pairwise, power_of_two_scale, slope_in_range, widen
from .._base.shapes import Pair, PerRow, PerW, PerZ
from .layout import Layout
from .operations import ActiveSet, Operation, Results


def _spread(per_row: PerRow, like: Array) -> Array:
    return jnp.broadcast_to(per_row, like.shape)


def _breakpoints(z: PerZ, slopes: PerZ | None, scale: PerRow) -> PerZ:
    b = z * _spread(scale, z)
    if slopes is None:
        return b
    # The maximum keeps the compiler from fusing this product into some of its uses, which
    # would round the terms of Σ a y unlike the sum.
    b = jnp.maximum(b * (1 / slopes), float(jnp.finfo(b.dtype).min))
    return jnp.where(slope_in_range(slopes), b, jnp.nan)


def _scaled_norm(
    layout: Layout, parts: Sequence[Array], extra: PerRow | None = None
) -> tuple[PerRow, PerRow, PerRow]:
    """`(r, scale, unscale)`: the norm of the parts and one extra entry is `r * unscale`."""
    extras = [] if extra is None else [extra]
    sizes = [layout.max(jnp.abs(a)) for a in parts] + extras
    scale, unscale = power_of_two_scale(combine_pairwise(sizes, jnp.maximum))
    squares = [layout.sum(jnp.square(a * _spread(scale, a))) for a in parts]
    squares += [jnp.square(a * scale) for a in extras]
    return jnp.sqrt(combine_pairwise(squares, jnp.add)), scale, unscale


class _Root:
    """The root of g in each row, t = c + rest, and all that follows from it.

    r and t are scaled. What is spread over a row ends in a division, which XLA computes
    once for the row; anything cheaper it would repeat for every entry.
    """

    def __init__(
        self, layout: Layout, negate: bool, z: PerZ, w: PerW, slopes: PerZ | None
    ) -> None:
        def signed(a: Array) -> Array:
            return -widen(a) if negate else widen(a)

        r, scale, unscale = _scaled_norm(layout, list(map(widen, layout.parts(w))))
        z_parts = list(map(signed, layout.parts(z)))
        a_parts = [None] * len(z_parts) if slopes is None else layout.parts(slopes)
        b = [_breakpoints(*each, scale) for each in zip(z_parts, a_parts, strict=True)]
        weights = [None if a is None else a * a for a in a_parts]
        if layout.unrolls(z):
            piece = layout.search_columns(b, weights, r)
        else:
            piece = layout.search(b[0], weights[0], r)

        self.layout, self.z, self.w, self.slopes = layout, signed(z), signed(w), slopes
        self.r, self.scale, self.unscale, self.piece = r, scale, unscale, piece
        shortfall = piece.shortfall(r)
        self.valid = (piece.excess == piece.excess) & (r < jnp.inf)
        self.between = self.valid & ~piece.inside & (shortfall > 0)
        self.rest = self.by_case(shortfall, 0, 0) / self.or_one(1 + piece.weight)

    def by_case(
        self, between: PerRow, inside: PerRow | int, case_2: PerRow | int
    ) -> PerRow:
        inside, case_2 = (jnp.full_like(self.r, a) for a in (inside, case_2))
        elsewhere = jnp.where(self.piece.inside, inside, case_2)
        return jnp.where(self.between, between, jnp.where(self.valid, elsewhere, jnp.nan))

    def or_one(self, between: PerRow) -> PerRow:
        return jnp.where(self.between, between, 1)

    def primal(self) -> Pair:
        z, w, rest = self.z, self.w, self.rest
        t = jnp.where(rest > 0, jnp.minimum(self.piece.c + rest, self.r), rest)
        if self.slopes is None:
            bound = _spread(t / self.scale, z)
        else:
            bound = _spread(t, z) * self.slopes * _spread(self.unscale, z)
        ratio = self.by_case(t, 1, 0) / self.or_one(self.r)
        return self.layout.clamp(z, bound), w * _spread(ratio, w)

    def y(self) -> PerZ:
        """The root stays as two terms here, so that Σ a y = ‖v‖ survives cancellation."""
        z, slopes, rest = self.z, self.slopes, _spread(self.rest, self.z)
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
        return self.y(), -self.w * _spread(ratio, self.w)

    def distance(self) -> PerRow:
        layout = self.layout
        norm_of_v = self.by_case(self.norm_of_v(), 0, self.r) * self.unscale
        length, _, unscale = _scaled_norm(layout, layout.parts(self.y()), norm_of_v)
        return length * unscale

    def active_set(self) -> ActiveSet:
        cut = self.by_case(4 * self.piece.c + self.rest, -1, 0)
        cut /= self.or_one(jnp.full_like(cut, 4))
        return ActiveSet(jnp.where(cut > 0, self.scale, 1), cut)


def project_rows(
    layout: Layout, operation: Operation, z: PerZ, w: PerW, slopes: PerZ | None = None
) -> Results:
    """Results are in the working dtype, and points are pairs."""
    root = _Root(layout, operation.negate, z, w, slopes)
    return Results(
        root.primal() if operation.has_primal else None,
        root.dual() if operation.has_dual else None,
        root.active_set() if operation.residuals else None,
        root.distance() if operation.kind == "distance" else None,
    )
