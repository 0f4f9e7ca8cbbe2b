"""Checks scales and weights, and lines them up with a point."""

import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._algorithms import Operands
from .._algorithms.operations import Ellipse
from .._base.numerics import max_scale, working_dtype
from .alignment import align
from .axes import to_last
from .checks import as_real_array, check_magnitudes, like_z


def check_scales(scales: ArrayLike | None, dtype: DTypeLike) -> None:
    remedy = "To learn scales, pass them through exp. Move a common factor into the slopes."
    check_magnitudes(scales, "scales", max_scale(dtype), dtype, remedy)


def as_scales(scales: ArrayLike | None, dtype: DTypeLike) -> Array | None:
    if scales is None:
        return None
    with np.errstate(over="ignore"):  # the check says more than NumPy's warning would
        array = as_real_array(scales, "scales")
    check_scales(scales, dtype)
    return array


def as_weights(weights: ArrayLike, dtype: DTypeLike) -> Array:
    with np.errstate(over="ignore"):
        array = as_real_array(weights, "weights")
    limit = 1 / float(np.finfo(working_dtype(dtype)).tiny)
    check_magnitudes(
        weights,
        "weights",
        limit,
        dtype,
        "For an entry that matters little, pass a small one.",
    )
    return array


def attach_scales(at: Operands, scales: Array, q: int, axis: int = -1) -> Operands:
    """Aligns the scales, which come back as (q,) or as (..., q), with aligned operands."""
    first = at.point[0]
    scales = scales.astype(working_dtype(first.dtype))
    scales = like_z(scales, "scales", (*first.shape[:-1], q), axis, "w q")
    at = at._replace(
        point=align((at.point, scales))[0], parameters=Ellipse(scales, at.smoothing)
    )
    return at.with_rows(align)


def attach_weights(s: Array, weights: Array, axis: int) -> tuple[Array, Array, int]:
    """Both with their vectors last, and the axis for the result.

    The weights come back as a vector, or with the shape of `s`.
    """
    if axis == 0 and weights.ndim > 1:  # `s` is a vector, so they tell how many axes follow
        axis = -weights.ndim
    s = to_last(s, axis)
    weights = like_z(
        weights.astype(working_dtype(s.dtype)), "weights", s.shape, axis, "s dim"
    )
    s, spread = align((s, weights))
    return s, weights if weights.ndim == 1 else spread, axis
