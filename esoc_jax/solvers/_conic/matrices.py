"""The three forms of a matrix: an array, a sparse array, or a function."""

import sys
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax import Array
from jax.experimental.sparse import BCOO, BCSR

from ..._arguments.arrays import as_real_array, is_traced
from ..._base.shapes import Float
from .._common import random_signs
from .._traced import Traced

Vector: TypeAlias = Float[Array, " dim"]
_PROBES = 16


class Sparse(eqx.Module):
    """Repeated entries add up. Padding is zero, and its indices are the shape."""

    values: Float[Array, " entries"]
    rows: Array
    columns: Array
    shape: tuple[int, int] = eqx.field(static=True)

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def todense(self) -> Array:
        zeros = jnp.zeros(self.shape, self.dtype)
        return zeros.at[self.rows, self.columns].add(self.values, mode="drop")


class Operator(eqx.Module):
    forward: Traced
    backward: Traced


Matrix: TypeAlias = Float[Array, "m n"] | Sparse | Operator


def _from_bcoo(matrix: BCOO, name: str) -> Sparse:
    """A negative index counts from the end. An entry outside the shape is padding."""
    m, n = matrix.shape
    xp: Any = jnp if is_traced(matrix.indices) else np  # each eager step would compile
    indices = xp.asarray(matrix.indices).astype(np.int32)
    shape = np.array([matrix.shape], np.int32)
    indices = xp.where(indices < 0, indices + shape, indices)
    is_entry = ((indices >= 0) & (indices < shape)).all(axis=1)
    rows, columns = map(jnp.asarray, xp.where(is_entry[:, None], indices, shape).T)
    values = as_real_array(matrix.data, name)
    if xp is jnp or not is_entry.all():
        values = jnp.where(is_entry, values, jnp.zeros_like(values))
    return Sparse(values, rows, columns, (m, n))


def read_matrix(value: Any, name: str) -> Array | Sparse | lx.AbstractLinearOperator:
    if isinstance(value, lx.AbstractLinearOperator):
        return value
    if isinstance(value, BCSR):
        value = value.to_bcoo()
    if isinstance(value, BCOO) and value.ndim == 2:
        if value.n_sparse < 2:
            value = value.update_layout(n_batch=0, n_dense=0)
        return _from_bcoo(value, name)
    scipy_sparse = sys.modules.get("scipy.sparse")
    if scipy_sparse and scipy_sparse.issparse(value) and value.ndim == 2:
        value = value.tocoo(copy=True)
        value.sum_duplicates()
        rows, columns = (jnp.asarray(a.astype(np.int32)) for a in (value.row, value.col))
        return Sparse(as_real_array(value.data, name), rows, columns, value.shape)
    return as_real_array(value, name)


def as_operator(operator: lx.AbstractLinearOperator) -> Operator:
    def traced(each: lx.AbstractLinearOperator) -> Traced:
        structure = each.in_structure()
        # A varying type has lost its mesh here. `Traced` finds the axes again.
        if getattr(structure.manual_axis_type, "varying", None):
            structure = jax.ShapeDtypeStruct(structure.shape, structure.dtype)
        return Traced.of(each.mv, structure)

    return Operator(traced(operator), traced(operator.transpose()))


def symmetric_part(matrix: Array | Sparse) -> Array | Sparse:
    if not isinstance(matrix, Sparse):
        return (matrix + matrix.T) / 2
    rows, columns = matrix.rows, matrix.columns
    return Sparse(
        jnp.tile(matrix.values / 2, 2),
        jnp.append(rows, columns),
        jnp.append(columns, rows),
        matrix.shape,
    )


def is_dense(matrix: Matrix | None) -> bool:
    return not isinstance(matrix, Sparse | Operator)


def multiply(matrix: Matrix | None, x: Vector, *, transpose: bool = False) -> Vector:
    if matrix is None:
        return jnp.zeros_like(x)
    if isinstance(matrix, Operator):
        return matrix.backward(x) if transpose else matrix.forward(x)
    if isinstance(matrix, Sparse):
        target, source = (matrix.rows, matrix.columns)[:: -1 if transpose else 1]
        terms = matrix.values * x.at[source].get(mode="fill", fill_value=0)
        return jax.ops.segment_sum(terms, target, matrix.shape[transpose])
    return x @ matrix if transpose else matrix @ x


def _entrywise(
    function: Callable[[Array], Array], matrix: Array | Sparse | None
) -> Array | Sparse | None:
    if isinstance(matrix, Sparse):
        return eqx.tree_at(lambda each: each.values, matrix, replace_fn=function)
    return None if matrix is None else function(matrix)


def _probed(
    matrix: Operator, x: Vector, count: int, *, transpose: bool
) -> Float[Array, "count dim"]:
    """Products with x under random signs."""
    return jax.vmap(lambda sign: multiply(matrix, sign * x, transpose=transpose))(
        random_signs(count, x)
    )


def squares_times(
    matrix: Matrix | None, weights: Vector, *, transpose: bool = False
) -> Vector:
    """The entrywise square of a matrix, times `weights`. For an operator, an estimate."""
    if isinstance(matrix, Operator):
        return jnp.mean(
            jnp.square(_probed(matrix, jnp.sqrt(weights), _PROBES, transpose=transpose)),
            axis=0,
        )
    return multiply(_entrywise(jnp.square, matrix), weights, transpose=transpose)


def term_sizes(matrix: Matrix | None, x: Vector, *, transpose: bool = False) -> Vector:
    """|matrix| |x|. For an operator a lower bound, which makes every test stricter."""
    if isinstance(matrix, Operator):
        signed = jnp.abs(_probed(matrix, x, 1, transpose=transpose)[0])
        return jnp.maximum(signed, jnp.abs(multiply(matrix, x, transpose=transpose)))
    return multiply(_entrywise(jnp.abs, matrix), jnp.abs(x), transpose=transpose)
