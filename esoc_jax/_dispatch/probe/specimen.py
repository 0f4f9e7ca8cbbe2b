"""What the probe knows of a kernel, and the rows that it tries on it."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._algorithms import Operands, Operation, Results
from ..._algorithms.products.table import OnFactors
from ..._backends.slabs import Slabs

NUMBERS = 20_000  # in a batch: several blocks of any kernel
_INNER = 7
_NUDGE = 2.0**-20  # of ‖w‖: more than two ways to compute it can differ
NUDGED = 1 - _NUDGE, 1 + _NUDGE
_CENTRES = (0.1, -1.7, 0.4, 2.3)  # of z / ‖w‖ in successive rows, which gives every case
_MASKED, _BAD, _TINY, _HUGE = range(4)  # rows of the batch
# A thread that takes several rows has code for each, so rows for rare branches recur.
_TIED = slice(4, None, 13)

Run = Callable[[Operation, Operands], Results]


class Specimen(NamedTuple):
    """All that tells one kernel from another, but for the number of rows."""

    operation: Operation
    widths: tuple[int, ...]
    dtype: np.dtype
    slope_axes: int  # none, (p,) or (rows, p)
    inner: int = 1  # rows that lie side by side
    # Each other option, with its length, or 0 if it differs by row.
    options: tuple[tuple[str, int], ...] = ()

    @classmethod
    def of(cls, operation: Operation, types: Operands) -> "Specimen":
        widths = tuple(each.shape[-1] for each in types.point)
        slope_axes = 0 if types.slopes is None else min(types.slopes.ndim, 2)
        slabs = Slabs.of(operation, types.point, not isinstance(operation, OnFactors))
        inner = _INNER if slabs.inner > 1 else 1
        operation = replace(operation, inner_axes=int(inner > 1))
        others = types._replace(slopes=None).options.items()
        options = tuple((name, a.shape[0] if a.ndim == 1 else 0) for name, a in others)
        return cls(operation, widths, types.point[0].dtype, slope_axes, inner, options)

    def __str__(self) -> str:
        operation, p = self.operation, self.operation.p
        size = f"p = {p} and q = {sum(self.widths) - p}"
        what = operation.table if isinstance(operation, OnFactors) else size
        return f"{operation.family} {operation.task} with {what} in {self.dtype}"


class Rows(NamedTuple):
    """In float64, and before they are brought to their sizes."""

    z: np.ndarray
    w: np.ndarray
    r: np.ndarray  # ‖w‖, or 1 if w is empty
    size: np.ndarray

    @classmethod
    def in_every_case(
        cls, slopes: np.ndarray, is_real_w: np.ndarray, dtype: np.dtype
    ) -> "Rows":
        """They take every branch of the exact projection. Both arrays have all rows."""
        rng = np.random.default_rng(0)
        w = rng.standard_normal(is_real_w.shape)
        w[_TIED] = 0
        w[_TIED, :1] = 4
        w *= is_real_w
        r = np.linalg.norm(w, axis=1, keepdims=True) + ~is_real_w.any(1, keepdims=True)
        z = r * (np.resize(_CENTRES, r.shape) + rng.random(slopes.shape) / 2)
        z[_MASKED, 0], z[_BAD, -1] = np.inf, np.nan
        # The root is 2, and so is every breakpoint but the first. Newton's steps cannot
        # settle that, and the kernel falls back on its bracketing search.
        z[_TIED] = 2 * slopes[_TIED]
        z[_TIED, 0] -= 2 / slopes[_TIED, 0]
        size = np.ones_like(r)
        if dtype != np.float16:
            size[[_TINY, _HUGE], 0] = 1e-25, 1e25
        return cls(z, w, r, size)

    def point_and_tangent(self, sign: int | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point = sign * self.size * np.hstack([self.z, self.w])
        tangent = self.size * self.r * np.random.default_rng(2).uniform(-1, 1, point.shape)
        tangent[_TIED] = point[_TIED]  # along which both sides of the kink agree
        return point, tangent


class Outcome(NamedTuple):
    got: np.ndarray
    expected: np.ndarray
    unit: np.ndarray | float  # in which to measure their difference


def exact_slopes(shape: tuple[int, ...]) -> np.ndarray:
    """They have few digits, so that the tied rows tie exactly. Make the first 2."""
    return np.random.default_rng(3).choice(np.float32([0.75, 0.875, 1.25, 1.375]), shape)


def is_on_a_kink(one_side: np.ndarray, other: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """For a Jacobian's products at the `NUDGED` w.

    The kernel may take either side there, as XLA's square root is approximate.
    """
    gap = np.nan_to_num(one_side / sizes) - np.nan_to_num(other / sizes)
    return (abs(gap) > _NUDGE**0.5).any(axis=-1, keepdims=True)
