"""A point with its options, from what the user passed to what a kernel takes."""

from typing import NamedTuple

from jax import Array
from jax.typing import ArrayLike

from .._algorithms import Kind, Operands
from .checks import (
    as_axis,
    as_pair,
    as_smoothing,
    attach_smoothing,
    floating_dtype,
    normalize,
)
from .scales import as_scales, attach_scales


class Arguments(NamedTuple):
    z: Array
    w: Array
    slopes: Array | None
    scales: Array | None
    smoothing: Array | None

    @classmethod
    def checked(
        cls,
        z: ArrayLike,
        w: ArrayLike,
        slopes: ArrayLike | None,
        scales: ArrayLike | None,
        smoothing: ArrayLike | None = None,
        names: str = "z w",
    ) -> "Arguments":
        """The checks that need concrete values, and so come before `jax.jit`."""
        z, w, slopes = as_pair(z, w, slopes, names)
        if scales is None and smoothing is None:
            return cls(z, w, slopes, None, None)
        dtype = floating_dtype(z, w)
        return cls(z, w, slopes, as_scales(scales, dtype), as_smoothing(smoothing, dtype))

    def from_the_end(self, axis: int, names: str = "z w") -> int:
        per_entry = {"slopes": self.slopes, "scales": self.scales}
        return as_axis(
            axis,
            self.z,
            self.w,
            names,
            per_entry=per_entry,
            per_row={"smoothing": self.smoothing},
        )

    @property
    def kind(self) -> Kind:
        if self.scales is not None:
            return "elliptic"
        return "project" if self.smoothing is None else "smoothed"

    def aligned(self, axis: int, names: str = "z w") -> Operands:
        at = Operands(*normalize(self.z, self.w, self.slopes, names, axis))
        scales = self.scales
        if scales is not None:
            at = attach_scales(at, scales, at.point[1].shape[-1], axis)
        if self.smoothing is None:
            return at
        point, slopes, tau = attach_smoothing(at.point, at.slopes, self.smoothing, axis)
        at = Operands(point, slopes, tau)
        return at if scales is None else attach_scales(at, scales, point[1].shape[-1], axis)
