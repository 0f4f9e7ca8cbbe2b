"""Checks the bounds of `project_bounded`, and lines them up with a point."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._algorithms import Operands, Point
from .._algorithms.operations import Bounds
from .._base.numerics import widen
from .alignment import align
from .axes import parameter_to_last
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


def _refuse_empty_set(given: Bounds, z: Array, axis: int) -> None:
    lower = _concrete(given.lower, -np.inf, axis)
    upper = _concrete(given.upper, np.inf, axis)
    max_norm = _concrete(given.max_norm, np.inf, -1)
    if (bad := max_norm[~(max_norm >= 0)]).size:
        raise ValueError(
            f"max_norm holds {bad[0]:g}, so no point meets the bounds. Pass a number "
            "that is at least 0, or None for no limit."
        )
    try:
        is_empty = ~((upper >= np.maximum(lower, 0)) & (lower < np.inf))
        if is_empty.any():
            is_empty = is_empty & (_concrete(z, 0, axis) != np.inf)
    except ValueError:  # `attach_bounds` says what is wrong with the shapes
        return
    if is_empty.any():
        least, most = (
            np.broadcast_to(a, is_empty.shape)[is_empty][0] for a in (lower, upper)
        )
        raise ValueError(
            f"lower holds {least:g} where upper holds {most:g}, so no point meets the "
            "bounds. x is never negative, so upper must be at least 0 and at least lower, "
            "and lower must be below +inf. For no bound pass None, or an infinity."
        )


def as_bounds(
    lower: ArrayLike | None,
    upper: ArrayLike | None,
    max_norm: ArrayLike | None,
    z: Array,
    axis: int,
) -> Bounds:
    """The checks that need concrete values, and so come before `jax.jit`."""
    given = Bounds(lower, upper, max_norm)  # type: ignore[arg-type]
    with np.errstate(over="ignore"):  # a bound past the dtype's range is no bound
        arrays = Bounds._make(
            None if a is None else as_real_array(a, name)
            for a, name in zip(given, Bounds._fields, strict=True)
        )
    _refuse_empty_set(given, z, axis)
    return arrays


def attach_bounds(
    point: Point, slopes: Array | None, bounds: Bounds, axis: int
) -> Operands:
    z = point[0]
    # Rounded to the stored dtype first, so that the stored x can meet them exactly.
    lower, upper, max_norm = (
        widen(jnp.asarray(none if a is None else a).astype(z.dtype))
        for a, none in zip(bounds, _NONE, strict=True)
    )

    def on_x(bound: Array, name: str) -> Array:
        """A scalar stays one number, as spreading it would cost a GPU another kernel."""
        bound = parameter_to_last(bound, axis, z.ndim)
        return (
            bound.reshape(1) if bound.shape in ((), (1,)) else like_z(bound, name, z.shape)
        )

    longest = like_rows(max_norm, "max_norm", z.shape[:-1], axis)
    bounds = Bounds(on_x(lower, "lower"), on_x(upper, "upper"), longest)
    try:
        point = align((point, slopes, bounds))[0]
    except ValueError:
        raise ValueError(
            f"lower, upper and max_norm have the batch shapes "
            f"{[a.shape[:-1] for a in bounds]}, which do not broadcast together. Give each "
            f"the batch shape of z, {z.shape[:-1]}, or none."
        ) from None
    return Operands(point, slopes, bounds).with_rows(align)
