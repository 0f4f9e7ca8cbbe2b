"""Ruiz equilibration of [[P, A'], [A, 0]], with one factor for each block of the cone.

An extended cone has a block for each x_i and one for u, as its slopes absorb the ratios.

The data is never rescaled. The factors become the metric of the iteration, which comes
to the same, and leaves an operator or a matrix shared by a batch as it is.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...cones import Cone
from .problem import Matrix, Problem, is_dense, multiply, multiply_transpose

_SWEEPS = 10
_PROBES = 16


class Scaling(NamedTuple):
    """`rows * A * columns` has rows and columns of like norm."""

    rows: Array
    columns: Array
    cone: Cone  # of all `rows * s`
    curvature: Array  # the typical size of `columns * P * columns`
    primal: Array  # of `rows * b`
    dual: Array  # of `columns * c`


def squares_times(matrix: Matrix | None, weights: Array, transpose: bool = False) -> Array:
    """The entrywise square of a matrix, times `weights`. For an operator, an estimate."""
    product: Callable[..., Array] = multiply_transpose if transpose else multiply
    if is_dense(matrix):
        return product(None if matrix is None else jnp.square(matrix), weights)  # type: ignore[arg-type]
    probes = jax.random.normal(jax.random.key(0), (_PROBES, weights.size), weights.dtype)
    images = jax.vmap(partial(product, matrix))(probes * jnp.sqrt(weights)[None])
    return jnp.mean(jnp.square(images), axis=0)


def typical(sizes: Array, otherwise: Any) -> Array:
    """The geometric mean of the sizes that are not zero."""
    count = jnp.sum(sizes > 0, dtype=sizes.dtype)
    logs = jnp.log(jnp.where(sizes > 0, sizes, 1))
    return jnp.where(count > 0, jnp.exp(logs.sum() / jnp.maximum(count, 1)), otherwise)


def _mean_within(starts: np.ndarray, a: Array) -> Array:
    segments = np.cumsum(starts) - 1
    sizes = np.bincount(segments).astype(a.dtype)
    return (jax.ops.segment_sum(a, segments, len(sizes)) / sizes)[segments]


def equilibrate(problem: Problem) -> Scaling:
    P, A = problem.P, problem.A
    layout = problem.cone._rows()
    block_mean = partial(_mean_within, layout.starts_block)

    def curvatures(columns: Array) -> Array:
        return columns**2 * squares_times(P, columns**2)

    def shrink(factors: Array, squared_norms: Array) -> Array:
        return factors * jnp.where(squared_norms > 0, squared_norms, 1) ** -0.25

    def sweep(_: Any, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, columns = factors
        by_row = block_mean(rows**2 * squares_times(A, columns**2))
        by_column = columns**2 * squares_times(A, rows**2, transpose=True)
        if P is not None:  # the objective's unit is arbitrary, so P gets A's size
            from_p = curvatures(columns)
            by_column += from_p * (typical(by_column, 1) / typical(from_p, 1))
        return shrink(rows, by_row), shrink(columns, by_column)

    ones = jnp.ones_like(problem.b), jnp.ones_like(problem.c)
    rows, columns = lax.fori_loop(0, _SWEEPS, sweep, ones)
    # An empty block, such as a constant bound, takes the mean factor of its cone.
    filled = block_mean(squares_times(A, columns**2)) > 0
    share = _mean_within(layout.starts_factor, filled.astype(rows.dtype))
    level = _mean_within(layout.starts_factor, jnp.log(rows)) / jnp.where(
        share > 0, share, 1
    )
    rows = jnp.where(filled, rows, jnp.exp(level))

    curvature = typical(jnp.sqrt(curvatures(columns)), 0)
    primal = typical(jnp.sqrt(block_mean(jnp.square(rows * problem.b))), 0)
    dual = typical(jnp.abs(columns * problem.c), 0)
    # If b or c is zero, P links the size of x to that of y. Failing that, any will do.
    link = jnp.where(curvature > 0, curvature, 1)
    primal = jnp.where(primal > 0, primal, jnp.where(dual > 0, dual / link, 1))
    dual = jnp.where(dual > 0, dual, primal * link)
    return Scaling(rows, columns, problem.cone._rescaled(rows), curvature, primal, dual)
