"""Checks the bounds of `project_bounded` against each other, and rounds them."""

from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._base.numerics import widen, working_dtype
from .._base.shapes import Pair
from .arrays import host_values, is_traced

NO_BOUNDS = {"lower": -np.inf, "upper": np.inf, "max_norm": np.inf}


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


def check_bounds(
    given: Mapping[str, ArrayLike | None], z: Array, dtype: np.dtype, axis: int
) -> None:
    """Refuses concrete bounds that no point of this dtype meets."""
    lower = _concrete(given["lower"], -np.inf, axis)
    upper = _concrete(given["upper"], np.inf, axis)
    max_norm = _concrete(given["max_norm"], np.inf, -1)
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
    except ValueError:  # `attach` says what is wrong with the shapes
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


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _rounded(bound: Array, dtype: np.dtype) -> Array:
    return widen(bound.astype(dtype))


@_rounded.defjvp
def _(dtype: np.dtype, primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    """A gradient is a sum over the batch, which half precision could not hold."""
    return _rounded(primals[0], dtype), tangents[0].astype(working_dtype(dtype))


def rounded_to(bound: Array, dtype: np.dtype) -> Array:
    """To the stored dtype and back, so that the stored x can meet the bound exactly."""
    bound = bound.astype(working_dtype(dtype))
    return bound if bound.dtype == dtype else _rounded(bound, dtype)


def rounded_limit(limit: Array, dtype: np.dtype) -> Array:
    """The norm of u can pass the largest stored number, so a limit past that still acts."""
    limit = limit.astype(working_dtype(dtype))
    if limit.dtype == dtype:
        return limit
    return jnp.where(limit > float(jnp.finfo(dtype).max), limit, _rounded(limit, dtype))
