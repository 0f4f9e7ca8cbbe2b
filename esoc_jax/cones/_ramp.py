"""The smoothed projection of one number onto the half-line."""

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_jvp
def smoothed_ramp(d: Array, tau: Array) -> Array:
    """The positive x with x (x - d) = τ². The two arguments have one shape."""
    larger = jnp.abs(d / 2) + jnp.hypot(d / 2, tau)
    return jnp.where(d > 0, larger, tau * (tau / larger))


@smoothed_ramp.defjvp
def _change(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Written with the function itself, so that no order of derivative meets its kinks."""
    (d, tau), (dd, d_tau) = primals, tangents
    finite = jnp.where(jnp.isinf(d), 0, d)
    up, down = smoothed_ramp(finite, tau), smoothed_ramp(-finite, tau)
    total = up + down
    slope = jnp.where(jnp.isinf(d), (d > 0).astype(d.dtype), up / total)
    rate = jnp.where(jnp.isinf(d), 0, 2 * tau / total)
    return smoothed_ramp(d, tau), slope * dd + rate * d_tau
