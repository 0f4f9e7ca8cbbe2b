"""Refuses concrete weights that stretch a cone past the range of slopes and scales."""

from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from .._algorithms.products.table import BlockKind
from .._arguments.arrays import host_values, is_traced
from .._base.numerics import max_scale, max_slope, working_dtype


def _own_factors(cone: Any, dtype: DTypeLike) -> np.ndarray:
    """Each entry's slope or scale. Traced or batched ones count as 1."""
    if is_traced(cone) or (cone._slope_ranks() > 1).any():
        return np.ones(1)
    with jax.ensure_compile_time_eval():
        factors = cone._row_slopes(working_dtype(dtype))
    return np.ones(1) if factors is None else host_values(factors)


def check_stretch(
    cone: Any, weights: ArrayLike, axis: int, dtype: DTypeLike, *, is_smoothed: bool
) -> None:
    """It follows `project_stretched`. Shapes that do not fit are refused later."""
    blocks, values = cone._blocks(), host_values(weights)
    if blocks is None or not values.size:
        return
    own = _own_factors(cone, dtype)
    farthest = np.sqrt(max(values.max(), 1 / values.min())) * max(own.max(), 1 / own.min())
    if farthest <= max_scale(dtype):
        return
    vectors = np.moveaxis(values, axis, -1) if values.ndim >= max(2, -axis) else values
    if vectors.shape[-1:] not in ((), (1,), (cone.dim,)):
        return

    kinds, p, q = blocks[blocks[:, 1:].any(axis=1)].T
    starts, owners = np.cumsum(p + q) - p - q, np.repeat(np.arange(len(p)), p + q)
    roots = np.sqrt(np.broadcast_to(vectors, (*vectors.shape[:-1], cone.dim)))
    if not is_smoothed:  # each factor's are centred on 1
        ends = (
            each.reduceat(np.sqrt(roots), starts, -1) for each in (np.maximum, np.minimum)
        )
        roots = roots / np.multiply(*ends)[..., owners]
    is_x = np.arange(cone.dim) - starts[owners] < p[owners]
    is_dual = kinds[owners] == BlockKind.EXTENDED_DUAL
    stretched = own * np.where(is_x != is_dual, roots, 1 / roots)
    limits = np.where(is_x, max_slope(dtype), max_scale(dtype))
    is_curved = is_dual | (kinds[owners] == BlockKind.EXTENDED)
    if (is_curved & (np.maximum(stretched, 1 / stretched) > limits)).any():
        limit = max_scale(dtype) ** 2
        bound = (
            f"With smoothing, each must be from {1 / limit:.1g} to {limit:.1g}"
            if is_smoothed
            else f"Those of one cone may be a factor of {limit**2:.1g} apart"
        )
        raise ValueError(
            f"weights runs from {values.min():g} to {values.max():g}, which is too far for "
            f"{working_dtype(dtype)}. {bound}, or less beside slopes and scales. Clip "
            "them, or project in float64."
        )
