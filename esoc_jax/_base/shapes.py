"""Annotations that say shapes, as `Float[Array, "*batch p"]`. They import nothing."""

from typing import TYPE_CHECKING, Annotated, TypeAlias

from jax import Array

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int
else:
    Bool = Float = Int = Annotated

PerRow: TypeAlias = Float[Array, "*batch 1"]
PerZ: TypeAlias = Float[Array, "*batch p"]
PerW: TypeAlias = Float[Array, "*batch q"]
Pair: TypeAlias = tuple[PerZ, PerW]
Packed: TypeAlias = Float[Array, "*batch dim"]
Scalar: TypeAlias = Float[Array, ""]

__all__ = ["Bool", "Float", "Int", "Packed", "Pair", "PerRow", "PerW", "PerZ", "Scalar"]
