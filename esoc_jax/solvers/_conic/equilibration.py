"""Ruiz equilibration of [[P, A'], [A, 0]], with one factor for each block of the cone.

An extended cone has a block for each x_i and one for u, as its slopes absorb the ratios.
These factors shape the steps. They have no say in whether a problem counts as solved.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._base.shapes import Float, Scalar
from .._common import largest, mean_within, quotient, significant
from .._constants import SPREAD, SWEEPS
from .matrices import Vector, squares_times
from .problem import Iterate, Problem


class Scaling(NamedTuple):
    """`rows * A * columns` has rows and columns of like norm."""

    rows: Float[Array, " m"]
    columns: Float[Array, " n"]
    curvature: Scalar  # the typical size of `columns * P * columns`
    primal: Scalar  # of `x / columns`
    dual: Scalar  # of `y / rows`

    @property
    def units(self) -> Iterate:
        return Iterate(
            self.columns * self.primal, self.rows * self.dual, self.primal / self.rows
        )

    def applied_to(self, problem: Problem) -> Problem:
        """A dense problem, in those units."""
        P, A = problem.arrays
        columns, info = self.columns, jnp.finfo(problem.b.dtype)
        most = float(info.eps) * float(info.max)  # leaves room for a penalty
        return Problem(
            None
            if P is None
            else (columns * self.primal / self.dual)[:, None] * P * columns[None],
            columns * problem.c / self.dual,
            self.rows[:, None] * A * columns[None],
            jnp.clip(problem.b / self.units.s, -most, most),
            problem.cone._rescaled(self.rows),
            problem.masked,
            problem.relaxation.in_units(self.units.y, self.units.s),
        )


def _typical(sizes: Vector) -> Scalar:
    """The geometric mean of the sizes that are not zero, or 0."""
    logs = jnp.log(jnp.where(sizes > 0, sizes, 1))
    count = jnp.sum(sizes > 0, dtype=sizes.dtype)
    return jnp.where(count > 0, jnp.exp(quotient(logs.sum(), count)), 0)


def _typical_of_data(data: Vector, factors: Vector, eps: float) -> Scalar:
    """Rounding residues do not count, and loose bounds and huge penalties count little."""
    sizes = jnp.where(significant(jnp.abs(data), eps), jnp.abs(factors * data), 0)
    return _typical(
        jnp.minimum(sizes, SPREAD * jnp.min(sizes, initial=jnp.inf, where=sizes > 0))
    )


def _first_positive(*candidates: Scalar) -> Scalar:
    result = jnp.ones_like(candidates[0])
    for candidate in reversed(candidates):
        result = jnp.where(candidate > 0, candidate, result)
    return result


def _with_added_columns(
    problem: Problem, rows: Vector, columns: Vector, by_row: Vector
) -> tuple[Vector, Vector, Vector]:
    """Added variables take their units from the rows, in which they have had no say.

    In the sweeps their short columns would grow at once, and drown the user's entries.
    """
    weights = jnp.where(by_row > 0, rows**2, 0)
    by_column = squares_times(problem.A, weights, transpose=True)
    columns = jnp.where(columns > 0, columns, lax.rsqrt(_first_positive(by_column)))
    starts = problem.cone._rows().starts_block
    squares = mean_within(starts, squares_times(problem.A, columns**2))
    return (
        jnp.where(by_row > 0, rows, lax.rsqrt(_first_positive(squares))),
        columns,
        squares,
    )


def equilibrate(problem: Problem, eps: float) -> Scaling:
    """`eps` is that of the data."""
    P, A, layout = problem.P, problem.A, problem.cone._rows()
    block_mean = partial(mean_within, layout.starts_block)

    def curvatures(columns: Vector) -> Vector:
        return columns**2 * squares_times(P, columns**2)

    def shrink(factors: Vector, squared_norms: Vector) -> Vector:
        return factors * lax.rsqrt(jnp.sqrt(jnp.where(squared_norms > 0, squared_norms, 1)))

    def sweep(count: int, state: tuple[Vector, ...]) -> tuple[Vector, ...]:
        rows, columns, *_ = state
        by_row = block_mean(rows**2 * squares_times(A, columns**2))
        by_column = columns**2 * squares_times(A, rows**2, transpose=True)
        from_p = curvatures(columns)
        curvature = _typical(from_p)
        if P is not None:  # the objective's unit is arbitrary, so P gets A's size
            by_column += quotient(from_p, curvature) * _first_positive(_typical(by_column))
        return shrink(rows, by_row), shrink(columns, by_column), by_row, jnp.sqrt(curvature)

    ones = jnp.ones_like(problem.b)
    columns = jnp.ones_like(problem.c).at[problem.n - problem.added :].set(0)
    start = ones, columns, ones, jnp.zeros_like(problem.c[0])
    rows, columns, by_row, curvature = lax.fori_loop(0, SWEEPS, sweep, start)
    if problem.added:
        rows, columns, by_row = _with_added_columns(problem, rows, columns, by_row)
    # An empty block, such as a constant bound, takes the mean factor of its cone.
    share, level = (
        mean_within(layout.starts_factor, a)
        for a in ((by_row > 0).astype(rows.dtype), jnp.log(rows))
    )
    rows = jnp.where(by_row > 0, rows, jnp.exp(quotient(level, share)))

    # x is as large as the constraints that 0 violates make it. Failing those, P and c give
    # a size, unless a bound stops x sooner.
    relaxation, limits = problem.relaxation, problem.relaxation.limits
    b = relaxation.without_widths(problem.cone, problem.b)
    violated = problem.cone._nearest_in_dual(-b)
    b = jnp.where(problem.masked, 0, b)
    dual = _typical_of_data(problem.c, columns, eps)
    is_real = significant(jnp.abs(jnp.append(violated, b)), eps)[: b.size]
    reach = jnp.where(is_real, rows * jnp.abs(violated), 0)
    if limits is not None:  # a soft row pulls only so hard
        most = quotient(jnp.maximum(limits / rows, dual), curvature)
        reach = jnp.where((limits > 0) & (curvature > 0), jnp.minimum(reach, most), reach)
    forced = largest(reach)
    bounds = _typical_of_data(b, rows, eps)
    # What passed for residues may be the data, beside loose bounds. Then aim between them.
    bounds = jnp.where(largest(violated) > 0, jnp.minimum(bounds, SPREAD), bounds)
    free = quotient(dual, curvature)
    primal = _first_positive(forced, jnp.minimum(free, bounds), free, bounds)
    candidates = jnp.maximum(dual, forced * curvature), primal * curvature
    dual = _first_positive(*candidates, *relaxation.pulls(primal))
    return Scaling(rows, columns, curvature, *relaxation.grown(primal, dual))
