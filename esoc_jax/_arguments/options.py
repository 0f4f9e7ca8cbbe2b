"""The table of options: where each one's numbers belong, and which are allowed."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from jax import Array

from .._base.numerics import max_scale, max_slope, working_dtype
from .arrays import as_real_array, host_values, is_traced
from .bounds import rounded_limit, rounded_to


class Range(NamedTuple):
    ends: Callable[[np.dtype], tuple[float, float]]  # for a working dtype
    subject: str
    remedy: str


class Option(NamedTuple):
    # It has a number for each entry of this array, or one for each row.
    beside: Literal["z", "w", "s", "row"]
    allowed: Range | None = None
    may_share: bool = True  # kernels take one vector for all rows
    keeps_scalar: bool = False  # spreading it would cost a GPU another kernel
    # Gives it the working dtype, for points that are stored in this one.
    cast: Callable[[Array, np.dtype], Array] = lambda a, to: a.astype(working_dtype(to))


def _around_one(limit: float) -> tuple[float, float]:
    return 1 / limit, limit


_SLOPES = Range(
    lambda dtype: _around_one(max_slope(dtype)),
    "every slope",
    "To drop a constraint, set its entry of z to +inf. To learn slopes, pass them through "
    "softplus or exp; to keep an optimizer off a cone's, use cone.frozen().",
)
_SCALES = Range(
    lambda dtype: _around_one(max_scale(dtype)),
    "each",
    "To learn scales, pass them through exp. Move a common factor into the slopes.",
)
_SMOOTHING = Range(
    lambda dtype: (float(np.finfo(dtype).tiny), float(np.finfo(dtype).max)),
    "it",
    "For the exact projection, pass smoothing=None.",
)
_WEIGHTS = Range(
    lambda dtype: _around_one(1 / float(np.finfo(dtype).tiny)),
    "each",
    "For an entry that matters little, pass a small one.",
)

OPTIONS = {  # in the order of Operands
    "slopes": Option("z", _SLOPES),
    "scales": Option("w", _SCALES),
    "smoothing": Option("row", _SMOOTHING, may_share=False),
    "lower": Option("z", keeps_scalar=True, cast=rounded_to),
    "upper": Option("z", keeps_scalar=True, cast=rounded_limit),
    "max_norm": Option("row", cast=rounded_limit),
    "weights": Option("s", _WEIGHTS),
}


def check_range(name: str, value: object, dtype: Any) -> None:
    """Refuses concrete numbers that do not suit points of this dtype."""
    allowed, working = OPTIONS[name].allowed, working_dtype(dtype)
    if allowed is None or value is None or is_traced(value):
        return
    values, (least, most) = host_values(value), allowed.ends(working)
    if (bad := values[~((values >= least) & (values <= most))]).size:
        raise ValueError(
            f"{name} holds {bad[0]:g}, but {allowed.subject} must be positive and finite: "
            f"from {least:.2g} to {most:.2g} in {working}. {allowed.remedy}"
        )


def read_options(dtype: Any, **given: object) -> dict[str, Any]:
    """Arrays of those that are not None."""
    arrays = {}
    for name, value in given.items():
        if value is not None:
            with np.errstate(over="ignore"):  # the check says more than NumPy's warning
                arrays[name] = as_real_array(value, name)
            check_range(name, value, dtype)
    return arrays
