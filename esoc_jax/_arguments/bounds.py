"""Checks the bounds of `project_bounded`, and lines them up with a point."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._algorithms import Operands, Point
from .._algorithms.operations import Bounds
from .._base.numerics import widen, working_dtype
from .._base.shapes import Pair
from .alignment import align
from .checks import as_real_array, host_values, is_traced, like_rows, like_z

_NONE = Bounds(-np.inf, np.inf, np.inf)  # type: ignore[arg-type]


def _concrete(value: ArrayLike | None, otherwise: float, axis: int) -> np.ndarray:
    """The numbers if they are known and whole here, with the point's axis last."""
    if (
        value is None
        or is_traced(value)
        or not getattr(value, "is_fully_addressable", True)
    ):
        return np.array(otherwise)
    a = host_values(value)
    if a.ndim > 1:
        a = np.moveaxis(np.expand_dims(a, tuple(range(-axis - a.ndim))), axis, -1)
    return a


def check_bounds(given: Bounds, z: Array, dtype: np.dtype, axis: int) -> None:
    """Refuses concrete bounds that no point of this dtype meets."""
    lower = _concrete(given.lower, -np.inf, axis)
    upper = _concrete(given.upper, np.inf, axis)
    max_norm = _concrete(given.max_norm, np.inf, -1)
    if (bad := max_norm[~(max_norm >= 0)]).size:
        raise ValueError(
            f"max_norm holds {bad[0]:g}, so no point meets the bounds. Pass a number "
            "that is at least 0, or None for no limit."
        )
    with np.errstate(over="ignore"):
        stored_lower = lower.astype(dtype).astype(np.float64)
    try:
        is_empty = ~((upper >= np.maximum(lower, 0)) & (stored_lower < np.inf))
        if is_empty.any():
            is_empty = is_empty & (_concrete(z, 0, axis) != np.inf)
    except ValueError:  # `attach_bounds` says what is wrong with the shapes
        return
    if is_empty.any():
        least, most = (
            np.broadcast_to(a, is_empty.shape)[is_empty][0] for a in (lower, upper)
        )
        if float(jnp.finfo(dtype).max) < least <= most and least < np.inf:
            raise ValueError(
                f"lower holds {least:g}, but no {dtype} is that large, so no point meets "
                "the bounds. Cast z and w to a wider dtype, or rescale the problem."
            )
        raise ValueError(
            f"lower holds {least:g} where upper holds {most:g}, so no point meets the "
            "bounds. x is never negative, so upper must be at least 0 and at least lower, "
            "and lower must be below +inf. For no bound pass None, or an infinity."
        )


def as_bounds(
    lower: ArrayLike | None, upper: ArrayLike | None, max_norm: ArrayLike | None
) -> Bounds:
    with np.errstate(over="ignore"):  # `check_bounds` says more than NumPy's warning would
        return Bounds._make(
            None if a is None else as_real_array(a, name)
            for a, name in zip((lower, upper, max_norm), Bounds._fields, strict=True)
        )


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _rounded(bound: Array, dtype: np.dtype) -> Array:
    """To the stored dtype, so that the stored x can meet the bound exactly."""
    return widen(bound.astype(dtype))


@_rounded.defjvp
def _(dtype: np.dtype, primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    """A gradient is a sum over the batch, which half precision could not hold."""
    return _rounded(primals[0], dtype), tangents[0].astype(working_dtype(dtype))


def _in_working_dtype(bounds: Bounds, dtype: np.dtype) -> Bounds:
    lower, upper, max_norm = (
        jnp.asarray(none if a is None else a).astype(working_dtype(dtype))
        for a, none in zip(bounds, _NONE, strict=True)
    )
    if dtype == lower.dtype:
        return Bounds(lower, upper, max_norm)
    # The norm of u can pass the largest stored number, so a limit beyond that still acts.
    largest = float(jnp.finfo(dtype).max)
    limits = (jnp.where(a > largest, a, _rounded(a, dtype)) for a in (upper, max_norm))
    return Bounds(_rounded(lower, dtype), *limits)


def attach_bounds(
    point: Point, slopes: Array | None, bounds: Bounds, axis: int
) -> Operands:
    z = point[0]
    lower, upper, max_norm = _in_working_dtype(bounds, z.dtype)

    def on_x(bound: Array, name: str) -> Array:
        """A scalar stays one number, as spreading it would cost a GPU another kernel."""
        is_scalar = bound.size == 1 and bound.ndim <= z.ndim
        return bound.reshape(1) if is_scalar else like_z(bound, name, z.shape, axis)

    lower, upper = on_x(lower, "lower"), on_x(upper, "upper")
    try:
        point = align((point, slopes, lower, upper))[0]
    except ValueError:
        raise ValueError(
            f"lower and upper have the batch shapes {lower.shape[:-1]} and "
            f"{upper.shape[:-1]}, which do not broadcast together. Give each the batch "
            f"shape of z, {z.shape[:-1]}, or none."
        ) from None
    longest = like_rows(max_norm, "max_norm", point[0].shape[:-1], axis)
    bounds = Bounds(lower, upper, longest)
    return Operands(align((point, longest))[0], slopes, bounds).with_rows(align)
