"""Turns a projection in a weighted norm into one in the plain norm."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from ..._base.shapes import Packed
from ..layout import Layout


def are_valid(weights: Packed) -> Packed:
    return (weights > 0) & (weights < jnp.inf)


def roots_of(weights: Packed) -> Packed:
    """A bad one is NaN."""
    return jnp.sqrt(jnp.where(are_valid(weights), weights, -1))


def balanced_roots(
    layout: Layout, weights: Packed, is_real: ArrayLike | None = None
) -> Packed:
    """A common factor changes no answer, so they are centred on 1. Padding gets 1."""

    def padded(a: Packed, fill: float) -> Packed:
        return a if is_real is None else jnp.where(is_real, a, fill)

    roots = roots_of(padded(weights, 1))
    fixed = jnp.sqrt(lax.stop_gradient(roots))
    centre = layout.max(padded(fixed, 0)) * layout.min(padded(fixed, jnp.inf))
    return padded(roots / centre, 1)


def through_stretched(
    project: Callable[[Packed], Packed], s: Packed, roots: Packed
) -> Packed:
    """`project(s * roots) / roots`. Entries that do not move keep their bits."""

    def finite(a: Packed) -> Packed:
        return jnp.where(jnp.isinf(a), 0, a)

    stretched = jnp.where(jnp.isinf(s), s, finite(s) * roots)
    nearest = project(stretched)
    result = finite(nearest) / roots
    unmoved = lax.stop_gradient(s) + (result - lax.stop_gradient(result))
    return jnp.where(
        jnp.isinf(nearest), nearest, jnp.where(nearest == stretched, unmoved, result)
    )
