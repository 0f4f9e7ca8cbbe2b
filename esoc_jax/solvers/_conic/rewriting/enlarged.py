"""A problem with more variables and other rows than the one that it stands for."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._base.shapes import Scalar
from ..._common import mean_within, stop_gradient
from ..matrices import Matrix, Sparse, Vector, squares_times
from ..problem import Iterate, Problem
from ..row_map import RowMap

# Dense matrices become sparse if they would grow by more than the factor, past the entries.
_MOST_GROWTH, _FEW_ENTRIES = 8, 1 << 18


class Enlarged(NamedTuple):
    problem: Problem
    lift: Callable[[Iterate], Iterate]
    lower: Callable[[Iterate, Scalar], tuple[Iterate, Scalar]]  # with the objective


class Columns(NamedTuple):
    """The entries of new variables, which are counted from 0."""

    values: Vector
    rows: np.ndarray
    variables: np.ndarray
    width: int


def units_of_variables(problem: Problem) -> Vector:
    """For a variable added to each row. They give its entry the size of the row.

    Then the stopping rule holds its column as strictly as the user's.
    """
    squares = squares_times(stop_gradient(problem.A), jnp.ones_like(problem.c))
    sizes = jnp.sqrt(mean_within(problem.cone._rows().starts_block, squares))
    return jnp.where((sizes > 0) & (sizes < jnp.inf), sizes, 1)


def sum_of(maps: Sequence[RowMap], old: Array) -> Array:
    return reduce(jnp.add, (each(old) for each in maps))


def with_columns(
    problem: Problem, maps: Sequence[RowMap], columns: Columns
) -> tuple[Matrix | None, Matrix]:
    """P, and the sum of the maps of A, with new columns."""
    m, n, P, A = maps[0].height, problem.n + columns.width, problem.P, problem.A
    room = max(_MOST_GROWTH * problem.n * (problem.n + problem.m), _FEW_ENTRIES)
    stays_dense = n * (n + m) <= room
    if isinstance(P, Array) and stays_dense:
        P = jnp.pad(P, (0, n - problem.n))
    elif P is not None:
        P = mapped_entries(P, RowMap(np.arange(problem.n), n), (n, n))
    if isinstance(A, Array) and stays_dense:
        places = RowMap(columns.rows * columns.width + columns.variables, m * columns.width)
        new = places(columns.values).reshape(m, columns.width)
        return P, jnp.concatenate([sum_of(maps, A), new], axis=1)
    i, j = (jnp.asarray(a, np.int32) for a in (columns.rows, problem.n + columns.variables))
    parts = [mapped_entries(A, each, (m, n)) for each in maps]
    parts.append(Sparse(columns.values, i, j, (m, n)))
    entries = zip(*((a.values, a.rows, a.columns) for a in parts), strict=True)
    values, rows, indices = map(jnp.concatenate, entries)
    return P, Sparse(values, rows, indices, (m, n))


def mapped_entries(matrix: Matrix, rows: RowMap, shape: tuple[int, int]) -> Sparse:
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
