"""A batch as a matrix with a column for each member.

So laid out, XLA's products on a CPU take about half as long as with a row for each.
"""

from typing import TypeAlias

import jax.numpy as jnp
from jax import Array

from ..._base.shapes import Bool, Float
from ...cones import Cone, Nonnegative

Columns: TypeAlias = Float[Array, "dim members"]
PerMember: TypeAlias = Float[Array, "1 members"]
Flags: TypeAlias = Bool[Array, "1 members"]


def dots(a: Columns, b: Columns) -> PerMember:
    return jnp.sum(a * b, axis=0, keepdims=True)


def lengths(a: Columns) -> PerMember:
    return jnp.sqrt(dots(a, a))


def largest(a: Columns) -> PerMember:
    return jnp.max(jnp.abs(a), axis=0, keepdims=True, initial=0)


def throughout(holds: Bool[Array, "dim members"]) -> Flags:
    return jnp.all(holds, axis=0, keepdims=True)


def violations(cone: Cone, s: Columns) -> Columns:
    """What s lacks of the cone."""
    if type(cone) is Nonnegative:  # turned round, its derivative's mask would stay so
        return cone._nearest_in_dual(-s)
    return cone._along(-2)._nearest_in_dual(-s.T).T
