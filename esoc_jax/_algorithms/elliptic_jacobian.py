"""The derivative of the projection with scales, itself differentiable to any order."""

import jax.numpy as jnp

from .._base.numerics import nan_unless, spread, widen
from .._base.shapes import Pair
from .elliptic import EllipticRows
from .layout import Layout
from .operations import EllipticRoot, Operands, Operation, Results


def elliptic_change(
    layout: Layout, operation: Operation, at: Operands, change: Operands | None = None
) -> tuple[Pair, Pair, EllipticRoot]:
    """The changes of (x, u), of (y, v) and of the root, which `at` holds with the tangent.

    `change` may hold those of the parameters. No coefficient has units, so the tangents
    need no scaling.
    """
    rows, root = EllipticRows(layout, operation, at), at.active_set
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
    if change is not None and change.slopes is not None:
        da = jnp.where(is_curved, spread(change.slopes, a), 0)
        shared += activity * s * rows.unscale * da
        d_pull += layout.sum(jnp.where(is_curved, entries.y, 0) * rows.unscale * da)
    if change is not None and change.scales is not None:
        relative = jnp.where(is_curved, spread(change.scales, d), 0) / d
        push += layout.sum(
            d * u * (d * u / divisor) * (kept - lost) * rows.unscale * relative
        )
        du -= 2 * lost * u * rows.unscale * relative
    if change is not None and change.smoothing is not None and rows.tau is not None:
        d_tau = jnp.where(rows.valid, change.smoothing, 0)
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
    return (
        ((inactivity * dz + shared) * one_or_nan, (kept * dw + du) * one_or_nan),
        ((shared - relief) * one_or_nan, (du - lost * dw) * one_or_nan),
        EllipticRoot(growth * (rows.scale / divisor), ds * rows.scale),
    )


def elliptic_product(layout: Layout, operation: Operation, operands: Operands) -> Results:
    """J(v) times the tangent, or for the dual I - J(-v) times it."""
    primal, dual, _ = elliptic_change(layout, operation, operands)
    return Results(dual=dual) if operation.negate else Results(primal=primal)
