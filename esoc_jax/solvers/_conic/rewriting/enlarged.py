"""A problem with more variables and other rows than the one that it stands for."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._base.shapes import Scalar
from ..._common import mean_within, stop_gradient
from ..matrices import Matrix, Sparse, Vector, squares_times
from ..problem import Iterate, Problem

# Dense matrices become sparse if they would grow by more than the factor, past the entries.
_MOST_GROWTH, _FEW_ENTRIES = 8, 1 << 18


class Enlarged(NamedTuple):
    problem: Problem
    lift: Callable[[Iterate], Iterate]
    lower: Callable[[Iterate, Scalar], tuple[Iterate, Scalar]]  # with the objective


class RowMap(NamedTuple):
    """Adds each old row, times its factor, to a new one. A target past the last is none."""

    targets: np.ndarray
    factors: Vector | None = None

    def add(self, old: Array, new: Array) -> Array:
        if self.factors is not None:
            old = jnp.expand_dims(self.factors, range(1, old.ndim)) * old
        return new.at[self.targets].add(old, mode="drop")

    def transposed(self, new: Vector) -> Vector:
        old = new.at[self.targets].get(mode="fill", fill_value=0)
        return old if self.factors is None else self.factors * old


def units_of_variables(problem: Problem) -> Vector:
    """For a variable added to each row: one that gives its entry the size of the row."""
    squares = squares_times(stop_gradient(problem.A), jnp.ones_like(problem.c))
    sizes = jnp.sqrt(mean_within(problem.cone._rows().starts_block, squares))
    return jnp.where((sizes > 0) & (sizes < jnp.inf), sizes, 1)


def with_columns(
    problem: Problem, maps: Sequence[RowMap], columns: Sparse
) -> tuple[Matrix | None, Matrix]:
    """P and A, with A's rows mapped. `columns` holds the new ones, in the new shape."""
    (m, n), P, A = columns.shape, problem.P, problem.A
    room = max(_MOST_GROWTH * problem.n * (problem.n + problem.m), _FEW_ENTRIES)
    stays_dense = n * (n + m) <= room
    if isinstance(P, Array) and stays_dense:
        P = jnp.pad(P, (0, n - problem.n))
    elif P is not None:
        P = _mapped_entries(P, RowMap(np.arange(problem.n)), (n, n))
    if isinstance(A, Array) and stays_dense:
        rows = jnp.zeros((m, problem.n), A.dtype)
        for each in maps:
            rows = each.add(A, rows)
        return P, jnp.pad(rows, ((0, 0), (0, n - problem.n))) + columns.todense()
    parts = [*(_mapped_entries(A, each, (m, n)) for each in maps), columns]
    entries = zip(*((a.values, a.rows, a.columns) for a in parts), strict=True)
    values, rows, indices = map(jnp.concatenate, entries)
    return P, Sparse(values, rows, indices, (m, n))


def _mapped_entries(matrix: Matrix, rows: RowMap, shape: tuple[int, int]) -> Sparse:
    if not isinstance(matrix, Sparse):
        assert isinstance(matrix, Array)
        i, j = (a.ravel() for a in jnp.indices(matrix.shape, np.int32))
        matrix = Sparse(matrix.ravel(), i, j, (len(matrix), matrix.shape[1]))
    targets = jnp.asarray(np.append(rows.targets, shape[0]), np.int32)[matrix.rows]
    values = jnp.where(targets < shape[0], matrix.values, 0)
    if rows.factors is not None:
        values *= rows.factors.at[matrix.rows].get(mode="fill", fill_value=0)
    columns = jnp.where(targets < shape[0], matrix.columns, shape[1])
    return Sparse(values, targets, columns, shape)


def new_entries(
    values: Sequence[Vector],
    rows: Sequence[np.ndarray],
    columns: Sequence[np.ndarray],
    shape: tuple[int, int],
) -> Sparse:
    i, j = (jnp.asarray(np.concatenate(a), np.int32) for a in (rows, columns))
    return Sparse(jnp.concatenate(values), i, j, shape)
