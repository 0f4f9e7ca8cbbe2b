"""Arrays that are affine in a model's parameters, and their values in JAX."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jax.experimental.sparse import BCOO

from ..solvers._conic.rewriting.enlarged import RowMap


class Terms(NamedTuple):
    """Each adds a coefficient times an entry of one parameter to an entry of the result."""

    targets: np.ndarray  # in order
    sources: np.ndarray
    coefficients: np.ndarray

    def sums(self, parameter: Array, size: int) -> Array:
        terms = parameter.ravel()[self.sources] * self.coefficients.astype(parameter.dtype)
        return RowMap(self.targets, size)(terms)


class AffineVector(NamedTuple):
    """Parameters that it does not depend on are not touched, so a batch may share it."""

    constant: np.ndarray
    terms: dict[int, Terms]  # by the parameter's position

    def at(self, parameters: Sequence[Array], dtype: np.dtype) -> Any:
        value: Any = self.constant.astype(dtype)
        for position, terms in self.terms.items():
            value = value + terms.sums(parameters[position], len(self.constant))
        return value


class AffineMatrix(NamedTuple):
    values: AffineVector
    rows: np.ndarray
    columns: np.ndarray
    shape: tuple[int, int]

    def at(self, parameters: Sequence[Array], dtype: np.dtype) -> Any:
        values = self.values.at(parameters, dtype)
        if not self.values.terms:
            return sp.coo_array((values, (self.rows, self.columns)), self.shape)
        indices = np.column_stack([self.rows, self.columns]).astype(np.int32)
        with jax.ensure_compile_time_eval():
            indices_on_device = jnp.asarray(indices)
        return BCOO((values, indices_on_device), shape=self.shape)
