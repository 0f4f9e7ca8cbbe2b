"""What a kernel is asked to do, and the arrays that come out."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray

from .._arguments import Operands, Point
from .._base.numerics import working_dtype
from .._base.shapes import Pair, PerW, PerZ
from .family import Family, Routine

Task = Literal[
    "solve", "distance", "contains", "product", "slope_product", "slope_pullback"
]

# The tasks that are linear in the tangent, each with its transpose.
TRANSPOSES: dict[Task, Task] = {
    "product": "product",
    "slope_product": "slope_pullback",
    "slope_pullback": "slope_product",
}

# "primal" is P_L(v), "dual" is P_M(v), and "both" is P_L(v) with P_M(-v).
Part = Literal["primal", "dual", "both", "none"]


class Results(NamedTuple):
    """The operation says which of these are there. The others are None."""

    primal: Any = None  # a Point
    dual: Any = None
    residuals: Any = None  # the family's root, or the distance's gradient
    value: Any = None  # a distance, a membership, or the cotangent of the slopes


@dataclass(frozen=True)
class Operation:
    family: Family
    task: Task
    part: Part
    p: int
    implementation: str | None
    residuals: bool = False  # whether to return them
    # Operands always have their rows last. In the user's memory, this many of the batch
    # axes follow the row. A kernel that moves them back there makes XLA move nothing.
    inner_axes: int = 0

    @property
    def routine(self) -> Routine:
        return getattr(self.family, self.task)

    @property
    def negate(self) -> bool:
        """P_M(v) is the polar part of the decomposition of -v."""
        return self.part == "dual"

    @property
    def has_value(self) -> bool:
        return self.task in ("distance", "contains", "slope_pullback")

    @property
    def has_primal(self) -> bool:
        return self.part in ("primal", "both") and not self.has_value

    @property
    def has_dual(self) -> bool:
        return self.part in ("dual", "both") and not self.has_value

    @property
    def has_gradient(self) -> bool:
        return self.task == "distance" and self.residuals

    def linearized(self, task: Task = "product") -> "Operation":
        part: Part = "dual" if self.negate else "primal"
        return replace(self, task=task, part=part, residuals=False)

    def unpacked(self, at: Operands) -> tuple[PerZ, PerW, PerZ | None]:
        """z and w, and the slopes in the shape of z."""
        z, w = self.split(at.point)
        return z, w, None if at.slopes is None else jnp.broadcast_to(at.slopes, z.shape)

    def as_results(self, primal: Pair, dual: Pair | None) -> Results:
        """For a linear task, which has one part."""
        return Results(dual=dual) if self.negate else Results(primal=primal)

    def q(self, point: Iterable[Array | ShapedArray]) -> int:
        return sum(a.shape[-1] for a in point) - self.p

    def split(self, point: Point) -> Pair:
        if len(point) == 2:
            return point[0], point[1]
        return point[0][..., : self.p], point[0][..., self.p :]

    def join(self, z: PerZ, w: PerW, like: Point) -> Point:
        """The point `(z, w)` with the packing and dtype of `like`."""
        pair = (z.astype(like[0].dtype), w.astype(like[0].dtype))
        return pair if len(like) == 2 else (jnp.concatenate(pair, axis=-1),)

    def pack(self, results: Results, like: Point) -> Results:
        """Gives results in pairs and in the working dtype the form of `like`."""
        primal, dual = (pair and self.join(pair[0], pair[1], like) for pair in results[:2])
        residuals, value = results[2:]
        if self.has_gradient:
            residuals = self.join(residuals[0], residuals[1], like)
        if self.task == "distance":
            value = value.astype(like[0].dtype)
        return Results(primal, dual, residuals, value)

    def result_types(self, point_types: Iterable[ShapedArray]) -> Results:
        """The abstract values of the results, from those of the point."""
        point = tuple(each.update(weak_type=False) for each in point_types)
        stored, working = point[0].dtype, working_dtype(point[0].dtype)

        def rows_of(width: int, dtype: jnp.dtype) -> ShapedArray:
            return point[0].update(shape=(*point[0].shape[:-1], width), dtype=dtype)

        values = {
            "distance": rows_of(1, stored),
            "contains": rows_of(1, jnp.dtype(bool)),
            "slope_pullback": rows_of(self.p, working),
        }
        residuals: Any = point if self.has_gradient else None
        if self.residuals and self.task == "solve" and self.family.root:
            residuals = self.family.root(*[rows_of(1, working)] * 2)
        return Results(
            point if self.has_primal else None,
            point if self.has_dual else None,
            residuals,
            values.get(self.task),
        )


@dataclass(frozen=True)
class RowFunction:
    """A JAX function with a loop, which `run` keeps local to each device's rows.

    `function(*static, layout, operands)` gives arrays of shape (..., 1).
    """

    function: Callable[..., Any]
    static: tuple[Hashable, ...]
    dtypes: tuple[Any, ...]

    def result_types(self, point_types: Iterable[ShapedArray]) -> tuple[ShapedArray, ...]:
        first = next(iter(point_types))
        shape = (*first.shape[:-1], 1)
        return tuple(
            first.update(shape=shape, dtype=jnp.dtype(dtype), weak_type=False)
            for dtype in self.dtypes
        )
