"""The derivative of the smoothed projection, itself differentiable to any order."""

import jax.numpy as jnp

from ..._base.numerics import nan_unless, spread, widen
from ..family import Change
from ..layout import Layout
from ..operation import Operands, Operation, Results
from .projection import ScaledRows, SmoothedRoot


def change(layout: Layout, operation: Operation, at: Operands, moved: Operands) -> Change:
    """No coefficient has units, so the tangents need no scaling."""
    da, d_tau = moved.slopes, moved.smoothing
    z, w, dz, dw = (
        -widen(a) if operation.negate else widen(a)
        for a in (*operation.split(at.point), *operation.split(at.tangent))
    )
    assert at.smoothing is not None
    rows, root = ScaledRows(layout, z, w, at.slopes, at.smoothing), at.root
    (_, a, counted), barrier = rows.entries, rows.barrier(rows.entries, *root)
    s, activity = root.near + root.rest, barrier.activity
    pull, grip = rows.sum(a * barrier.y), rows.sum(a * a * activity)
    total = s + pull
    k, theta, direction = s / total, rows.tau / s, rows.w / total
    rho_squared = rows.r_squared / total / total

    # How y and Y would change if s stayed. Parameters move x and y alike.
    relief, shared = activity * jnp.where(counted, dz, 0), jnp.zeros_like(dz)
    d_pull = jnp.zeros_like(s)
    if da is not None:
        da = jnp.where(rows.valid, spread(da, a), 0)
        shared += (activity * s * rows.unscale) * da
        d_pull = rows.sum(barrier.y * k * rows.unscale * da)
    if d_tau is not None:
        d_tau = jnp.where(rows.valid, d_tau, 0)
        rate = jnp.where(counted, 2 * rows.tau / rows.count / barrier.hypotenuse, 0)
        shared += rate * d_tau
    d_pull += k * rows.sum(a * (shared - relief))  # times k, as is its only use

    push = k * rows.sum(direction * dw) - rho_squared * d_pull
    if d_tau is not None:
        push += theta * d_tau
    ds = push / (rho_squared * k * (1 + grip) + theta * theta)
    shared += activity * a * ds
    # 1 - k and 1 - activity are never formed by subtraction, as they may be tiny.
    lost = pull / total
    radial = direction * ((lost - k * grip) * ds - d_pull)
    one_or_nan = 1 + nan_unless(rows.valid, s.dtype)
    return Change(
        ((barrier.inactivity * dz + shared) * one_or_nan, (k * dw + radial) * one_or_nan),
        ((shared - relief) * one_or_nan, (radial - lost * dw) * one_or_nan),
        SmoothedRoot(None, ds * rows.scale),  # type: ignore[arg-type]
    )


def product(layout: Layout, operation: Operation, at: Operands) -> Results:
    """J(v) times the tangent, or for the dual I - J(-v) times it."""
    return operation.as_results(*change(layout, operation, at, Operands(()))[:2])
