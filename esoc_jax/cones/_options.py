"""The options of a cone's `project`."""

from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._arguments.alignment import whole_rows
from .._arguments.axes import to_last
from .._arguments.checks import as_smoothing, attach_smoothing
from .._arguments.scales import as_weights, attach_weights
from .._base.shapes import Packed, PerRow


class Options(NamedTuple):
    """Once attached, both are in the working dtype."""

    weights: Packed | None  # a vector, or in the shape of the vectors
    smoothing: PerRow | None

    @classmethod
    def checked(
        cls, weights: ArrayLike | None, smoothing: ArrayLike | None, dtype: np.dtype
    ) -> "Options":
        weights = None if weights is None else as_weights(weights, dtype)
        return cls(weights, as_smoothing(smoothing, dtype))

    @property
    def given(self) -> dict[str, Array]:
        return {name: a for name, a in self._asdict().items() if a is not None}

    def attached(self, s: Array, axis: int) -> tuple[Packed, "Options", int]:
        """The vectors and the options aligned, and the axis for the result."""
        weights, smoothing = self
        if weights is None:
            s = whole_rows(to_last(s, axis))
        else:
            s, weights, axis = attach_weights(s, weights, axis)
        if smoothing is not None:
            (s,), weights, smoothing = attach_smoothing((s,), weights, smoothing, axis)
        return s, Options(weights, smoothing), axis


def not_offered(cone: object, option: str) -> TypeError:
    kind = {"weights": "weighted", "smoothing": "smoothed"}[option]
    return TypeError(
        f"{type(cone).__name__} has no {kind} projection. Leave out {option}. A cone of "
        f"your own can offer one as project(self, s, {option}=None)."
    )
