"""The derivative of the projection with scales, itself differentiable to any order."""

import jax.numpy as jnp

from ..._base.numerics import nan_unless, spread, widen
from ..family import Change
from ..layout import Layout
from ..operation import Operands, Operation, Results
from .projection import EllipticRoot, EllipticRows


def change(layout: Layout, operation: Operation, at: Operands, moved: Operands) -> Change:
    """No coefficient has units, so the tangents need no scaling."""
    rows, root = EllipticRows(layout, operation, at), at.root
    dz, dw = (
        -widen(a) if operation.negate else widen(a) for a in operation.split(at.tangent)
    )
    is_curved = rows.valid & (root.s > 0)
    multiplier, s = (
        jnp.where(is_curved, root.multiplier, 0),
        jnp.where(is_curved, root.s, 0),
    )
    a, d, divisor = rows.a, rows.d, jnp.where(is_curved, s, 1)
    is_apex, entries, norm = root.s < 0, rows.entries(s), rows.norm(multiplier)
    activity, inactivity = entries.activities
    is_held = is_apex & (rows.given[0] <= 0)
    activity, inactivity = (
        jnp.where(is_held, 1, activity),
        jnp.where(is_held, 0, inactivity),
    )
    kept, lost = rows.shares(multiplier)
    u = kept * rows.w
    direction = kept * d * (d * u / divisor)

    # How s would change if λ stayed, and y and Y if s stayed.
    push = layout.sum(direction * dw)
    relief, shared = activity * jnp.where(rows.counted, dz, 0), jnp.zeros_like(dz)
    d_pull, du = jnp.zeros_like(s), jnp.zeros_like(dw)
    if moved.slopes is not None:
        da = jnp.where(is_curved, spread(moved.slopes, a), 0)
        shared += activity * s * rows.unscale * da
        d_pull += layout.sum(jnp.where(is_curved, entries.y, 0) * rows.unscale * da)
    if moved.scales is not None:
        relative = jnp.where(is_curved, spread(moved.scales, d), 0) / d
        push += layout.sum(
            d * u * (d * u / divisor) * (kept - lost) * rows.unscale * relative
        )
        du -= 2 * lost * u * rows.unscale * relative
    if moved.smoothing is not None and rows.tau is not None:
        d_tau = jnp.where(rows.valid, moved.smoothing, 0)
        shared += (
            jnp.where(rows.counted, 2 * rows.tau / rows.count / entries.hypotenuse, 0)
            * d_tau
        )
        push += rows.tau / divisor * d_tau
    d_pull += layout.sum(a * (shared - relief))

    weight = layout.sum(a * a * activity)
    share = jnp.where(is_curved, 1 / (norm.rise + weight * norm.fall), 0)
    ds = jnp.where(is_curved, (push - norm.fall * d_pull) * share, 0)
    growth = jnp.where(
        is_curved, ((weight - multiplier) * push + d_pull) * share, 0
    )  # s dλ
    shared += activity * a * ds
    du -= direction * growth
    kept, lost = jnp.where(is_apex, 0, kept), jnp.where(is_apex, 1, lost)
    one_or_nan = 1 + nan_unless(rows.valid, s.dtype)
    return Change(
        ((inactivity * dz + shared) * one_or_nan, (kept * dw + du) * one_or_nan),
        ((shared - relief) * one_or_nan, (du - lost * dw) * one_or_nan),
        EllipticRoot(growth * (rows.scale / divisor), ds * rows.scale),
    )


def product(layout: Layout, operation: Operation, at: Operands) -> Results:
    """J(v) times the tangent, or for the dual I - J(-v) times it."""
    return operation.as_results(*change(layout, operation, at, Operands(()))[:2])
