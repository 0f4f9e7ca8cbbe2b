"""What a kernel is asked to do, and the arrays that go in and out."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray

from .._base.numerics import working_dtype
from .._base.shapes import Packed, Pair, PerRow, PerW, PerZ

# (z, w), or the one packed array [z, w].
Point = tuple[Array, ...]

Kind = Literal[
    "project",
    "distance",
    "contains",
    "monotone",
    "smoothed",
    "bounded",
    "elliptic",
    "factors",
    "factors_weighted",
    "factors_step",  # an optimizer's, from the point, as the tangent proposes
    # These are linear in the tangent.
    "jacobian_product",
    "smoothed_product",
    "monotone_product",
    "bounded_product",
    "elliptic_product",
    "factors_product",
    "slope_product",
    "slope_pullback",
]

# The product with each projection's Jacobian, which is symmetric.
PRODUCTS: dict[Kind, Kind] = {
    "project": "jacobian_product",
    "smoothed": "smoothed_product",
    "monotone": "monotone_product",
    "bounded": "bounded_product",
    "elliptic": "elliptic_product",
    "factors": "factors_product",
}

# "primal" is P_L(v), "dual" is P_M(v), and "both" is P_L(v) with P_M(-v).
Part = Literal["primal", "dual", "both", "none"]


class ActiveSet(NamedTuple):
    """Which smooth piece of the projection a row lies on.

    Entry i is active if `scale * z_i / a_i <= cut`. The cut is -1 inside the cone, 0
    where u = 0, positive in case 3, and NaN in a bad row. In case 3 the scale is a power
    of two that makes w safe to square; elsewhere it is 1.
    """

    scale: PerRow
    cut: PerRow


class SmoothedRoot(NamedTuple):
    """The smoothed norm s, scaled, as two terms whose sum has more digits than either."""

    near: PerRow
    rest: PerRow


class BoundedRoot(NamedTuple):
    """The norm t of u, scaled by a power of two that makes w safe to square."""

    signed_scale: PerRow  # negative where a bound pins t, so that z and w do not move it
    t: PerRow  # -1 where u = w, and NaN in a bad row


class EllipticRoot(NamedTuple):
    """u = w / (1 + λ d²), and s is ‖d u‖, smoothed and scaled."""

    multiplier: PerRow  # λ: 0 inside the cone, and NaN in a bad row
    s: PerRow  # -1 in case 2


class Ellipse(NamedTuple):
    scales: PerW  # a vector if all rows share them
    smoothing: PerRow | None = None


class Bounds(NamedTuple):
    """Each is a vector if all rows share it, and may then be one number for all entries."""

    lower: PerZ
    upper: PerZ
    max_norm: PerRow


class Metric(NamedTuple):
    weights: Packed  # a vector if all rows share them


class Operands(NamedTuple):
    """Arrays with one batch shape. Slopes and bounds that all rows share are vectors."""

    point: Point
    slopes: PerZ | None = None
    parameters: PerRow | Bounds | Ellipse | Metric | None = None  # an array is τ
    # For the linear kinds: the residuals, or the monotone projection.
    active_set: Any = None
    tangent: Any = None  # a Point, or for "slope_product" (da,)

    @property
    def smoothing(self) -> PerRow | None:
        if isinstance(self.parameters, Ellipse):
            return self.parameters.smoothing
        return None if isinstance(self.parameters, Bounds | Metric) else self.parameters

    @property
    def scales(self) -> PerW | None:
        return self.parameters.scales if isinstance(self.parameters, Ellipse) else None

    @property
    def bounds(self) -> Bounds | None:
        return self.parameters if isinstance(self.parameters, Bounds) else None

    @property
    def weights(self) -> Packed | None:
        return self.parameters.weights if isinstance(self.parameters, Metric) else None

    def with_rows(self, change: Callable[["Operands"], "Operands"]) -> "Operands":
        """Changes all the arrays but those that rows share."""
        slopes, parameters = jax.tree.map(
            lambda a: None if a.ndim == 1 else a, (self.slopes, self.parameters)
        )
        if self.smoothing is not None:  # which is never shared, not even by a single row
            is_alone = self.scales is None
            parameters = (
                self.smoothing if is_alone else Ellipse(parameters.scales, self.smoothing)
            )
        changed = change(self._replace(slopes=slopes, parameters=parameters))
        return jax.tree.map(lambda old, new: old if new is None else new, self, changed)


class Results(NamedTuple):
    """The operation says which of these are there. The others are None."""

    primal: Any = None  # a Point
    dual: Any = None
    residuals: Any = None  # one of the records above, or the distance's gradient
    value: Any = None  # a distance, a membership, or the cotangent of the slopes


@dataclass(frozen=True)
class Operation:
    kind: Kind
    part: Part
    p: int
    implementation: str | None
    residuals: bool = False  # whether to return them
    # Operands always have their rows last. In the user's memory, this many of the batch
    # axes follow the row. A kernel that moves them back there makes XLA move nothing.
    inner_axes: int = 0

    @property
    def negate(self) -> bool:
        """P_M(v) is the polar part of the decomposition of -v."""
        return self.part == "dual"

    @property
    def has_value(self) -> bool:
        return self.kind in ("distance", "contains", "slope_pullback")

    @property
    def has_primal(self) -> bool:
        return self.part in ("primal", "both") and not self.has_value

    @property
    def has_dual(self) -> bool:
        return self.part in ("dual", "both") and not self.has_value

    @property
    def has_gradient(self) -> bool:
        return self.kind == "distance" and self.residuals

    def linearized(self, kind: Kind | None = None) -> "Operation":
        part: Part = "dual" if self.negate else "primal"
        return replace(self, kind=kind or PRODUCTS[self.kind], part=part, residuals=False)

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
        if self.kind == "distance":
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
        roots: dict[Kind, type] = {
            "smoothed": SmoothedRoot,
            "bounded": BoundedRoot,
            "elliptic": EllipticRoot,
        }
        record = roots.get(self.kind, ActiveSet)
        residuals = point if self.has_gradient else record(*[rows_of(1, working)] * 2)
        return Results(
            point if self.has_primal else None,
            point if self.has_dual else None,
            residuals if self.residuals else None,
            values.get(self.kind),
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
