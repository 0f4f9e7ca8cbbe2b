"""The projection with bounds on x and on ‖u‖.

A lower bound holds its entry off the cone until a t reaches it, and there g jumps. So t is
at least the root without bounds, and at least the first jump. The search goes on from there
only if another jump lies ahead, which it never does if all lower / a are alike.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._base.shapes import PerRow, PerZ
from ..exact.projection import find_root
from ..layout import Layout
from ..operation import Operands, Operation, Results
from .jumps import Stretch, across_jumps

_EARLY = 8  # in eps: the search starts this far below the plain root, which is rounded


class BoundedRoot(NamedTuple):
    """The norm t of u, scaled by a power of two that makes w safe to square."""

    signed_scale: PerRow  # negative where a bound pins t, so that z and w do not move it
    t: PerRow  # -1 where u = w, and NaN in a bad row


def project(layout: Layout, operation: Operation, at: Operands) -> Results:
    assert at.lower is not None and at.upper is not None and at.max_norm is not None
    z, w, slopes = operation.unpacked(at)
    root = find_root(layout, False, z, w, slopes)
    z, r, scale, inside = root.z, root.r, root.scale, root.piece.inside
    a = jnp.ones_like(z) if slopes is None else slopes
    is_masked = z == jnp.inf
    lower = jnp.where(is_masked, -jnp.inf, jnp.broadcast_to(at.lower, z.shape))
    upper = jnp.where(is_masked, jnp.inf, jnp.broadcast_to(at.upper, z.shape))
    max_norm = jnp.broadcast_to(at.max_norm, r.shape)

    def as_norm(x: PerZ) -> PerZ:
        """The scaled t at which a t reaches x."""
        return x * scale if slopes is None else x * scale / slopes

    has_room = (upper >= lower) & (upper >= 0) & (lower < jnp.inf)
    most = layout.min(jnp.where(has_room, as_norm(upper), -1))
    valid = root.valid & (most >= 0) & (max_norm >= 0)
    most = jnp.minimum(most, max_norm * scale)
    first_jump = layout.min(jnp.where(is_masked, jnp.inf, as_norm(lower)))
    last_jump = layout.max(jnp.maximum(as_norm(lower), 0))
    b = as_norm(jnp.maximum(z, lower))
    jumps = jnp.where(z < lower, a * (lower * scale - z * scale), 0)

    def look(c: PerRow) -> Stretch:
        counts = b <= c
        return Stretch(
            layout.sum(jnp.where(counts, a * a * (c - b) + jumps, 0)),
            layout.sum(jnp.where(counts, a * a, 0)),
            layout.max(jnp.where(counts, jnp.maximum(b, 0), 0)),
            layout.min(jnp.where(counts, jnp.inf, b)),
        )

    plain = jnp.where(inside, r, root.t())
    low, high = jnp.maximum(plain, jnp.minimum(first_jump, r)), jnp.minimum(r, most)
    is_clear = inside | ((first_jump >= r) & (first_jump > 0))  # no entry is on the cone
    is_held = valid & ~is_clear & (last_jump > low) & ((low < high) | (r == 0))
    early = plain * (1 - _EARLY * float(jnp.finfo(r.dtype).eps))
    start = jnp.maximum(early, jnp.minimum(first_jump, r))
    if layout.has_loops or at.lower.shape[-1] > 1 or slopes is not None:
        stop = jnp.minimum(high, last_jump)
        found, is_level = across_jumps(look, r, start, stop, is_held, layout.largest)
    else:  # with one jump, only rows with w = 0 are held
        layout.leave_open(is_held)
        found, is_level = low, is_held
    t = jnp.where(is_held, found, jnp.minimum(low, most))
    is_plain = is_clear | (root.between & (first_jump < plain))
    is_level = (is_held & is_level) | (~is_held & is_plain)
    keeps_w = is_level & (t >= r) & (most > 0)

    zero_or_nan = jnp.where(valid, jnp.zeros_like(r), jnp.nan)
    x = root.lifted_to(jnp.where(is_clear, 0, t) + zero_or_nan)
    x = jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))
    ratio = (jnp.where(t >= r, 1, t) + zero_or_nan) / jnp.where(t >= r, 1, r)
    residuals = BoundedRoot(
        jnp.where(is_level & (t < most), scale, -scale),
        jnp.where(keeps_w, -1, t) + zero_or_nan,
    )
    return Results((x, root.w * ratio), None, residuals if operation.residuals else None)
