"""Arrays that are affine in a model's parameters, and their values in JAX."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jax.experimental.sparse import BCOO

from ..solvers._conic.row_map import RowMap


def joined(numbers: Sequence[Array], owners: Sequence[int]) -> Array:
    return jnp.concatenate([numbers[owner] for owner in owners])


class AffineVector(NamedTuple):
    """Each term adds a coefficient times a parameter's number to an entry.

    Parameters that it does not depend on are not touched, so a batch may share it.
    """

    constant: np.ndarray
    owners: list[int]  # the positions of the parameters that it depends on
    targets: np.ndarray  # in order
    sources: np.ndarray  # among the owners' numbers, laid end to end
    coefficients: np.ndarray
    # 1 or -1 for an entry that the parameters' signs keep on that side of zero, though it
    # may be zero. Else 0.
    sides: np.ndarray

    def at(self, numbers: Sequence[Array], dtype: np.dtype) -> Any:
        value: Any = self.constant.astype(dtype)
        if not self.owners:
            return value
        terms = joined(numbers, self.owners)[self.sources] * self.coefficients.astype(dtype)
        value = value + RowMap(self.targets, len(value))(terms)
        if not self.sides.any():
            return value
        # A value may pass its sign by a rounding, and the model would not be convex.
        excess = jnp.where(self.sides.astype(dtype) * value < 0, value, 0)
        return value - jax.lax.stop_gradient(excess)


class AffineMatrix(NamedTuple):
    values: AffineVector
    rows: np.ndarray
    columns: np.ndarray
    shape: tuple[int, int]

    def holding(self, values: Any) -> Any:
        if isinstance(values, np.ndarray):
            return sp.coo_array((values, (self.rows, self.columns)), self.shape)
        indices = np.column_stack([self.rows, self.columns]).astype(np.int32)
        with jax.ensure_compile_time_eval():
            indices_on_device = jnp.asarray(indices)
        return BCOO((values, indices_on_device), shape=self.shape)
