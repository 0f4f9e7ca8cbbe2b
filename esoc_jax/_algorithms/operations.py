"""What a kernel is asked to do, and the arrays that go in and out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._numerics import working_dtype

# (z, w), or the one packed array [z, w].
Point = tuple[Array, ...]

# "primal" is P_L(v), "dual" is P_M(v), and "both" is P_L(v) with P_M(-v).
Part = Literal["primal", "dual", "both", "none"]


class ActiveSet(NamedTuple):
    """Which smooth piece of the projection a row lies on. Both have shape (..., 1).

    Entry i is active if `scale * z_i / a_i <= cut`. The cut is -1 inside the cone, 0
    where u = 0, positive in case 3, and NaN in a bad row. In case 3 the scale is a power
    of two that makes w safe to square; elsewhere it is 1.
    """

    scale: Array
    cut: Array


class Operands(NamedTuple):
    """Arrays with one batch shape, but for slopes that all rows share, of shape (p,)."""

    point: Point
    slopes: Array | None = None
    active_set: Any = None
    tangent: Any = None


class Results(NamedTuple):
    primal: Any = None
    dual: Any = None
    active_set: Any = None


@dataclass(frozen=True)
class Operation:
    kind: Literal["project", "jacobian_product", "monotone"]
    part: Part
    p: int
    implementation: str | None
    active_set: bool = False  # whether to return it

    @property
    def negate(self) -> bool:
        """P_M(v) is the polar part of the decomposition of -v."""
        return self.part == "dual"

    @property
    def has_primal(self) -> bool:
        return self.part in ("primal", "both")

    @property
    def has_dual(self) -> bool:
        return self.part in ("dual", "both")

    def linearized(self) -> "Operation":
        part: Part = "dual" if self.negate else "primal"
        return replace(self, kind="jacobian_product", part=part, active_set=False)

    def split(self, point: Point) -> tuple[Array, Array]:
        if len(point) == 2:
            return point[0], point[1]
        return point[0][..., : self.p], point[0][..., self.p :]

    def join(self, z: Array, w: Array, like: Point) -> Point:
        """The point `(z, w)` with the packing and dtype of `like`."""
        pair = (z.astype(like[0].dtype), w.astype(like[0].dtype))
        return pair if len(like) == 2 else (jnp.concatenate(pair, axis=-1),)

    def pack(self, results: Results, like: Point) -> Results:
        """Joins the pairs among the results."""
        primal, dual = (pair and self.join(pair[0], pair[1], like) for pair in results[:2])
        return Results(primal, dual, results.active_set)

    def result_types(self, point_types: Any) -> Results:
        """The abstract values of the results, from those of the point."""
        point = tuple(each.update(weak_type=False) for each in point_types)
        per_row = point[0].update(
            shape=(*point[0].shape[:-1], 1), dtype=working_dtype(point[0].dtype)
        )
        return Results(
            point if self.has_primal else None,
            point if self.has_dual else None,
            ActiveSet(per_row, per_row) if self.active_set else None,
        )


@dataclass(frozen=True)
class RowFunction:
    """A JAX function with a loop, which `run` keeps local to each device's rows.

    It is called as `function(*static, *point)`, and gives arrays of shape (..., 1).
    """

    function: Callable[..., Any]
    static: tuple[Any, ...]
    dtypes: tuple[Any, ...]

    def result_types(self, point_types: Any) -> tuple[Any, ...]:
        first = next(iter(point_types))
        shape = (*first.shape[:-1], 1)
        return tuple(
            first.update(shape=shape, dtype=jnp.dtype(dtype), weak_type=False)
            for dtype in self.dtypes
        )
