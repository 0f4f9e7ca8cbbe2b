"""Gives soft rows their violations e as variables, so that b - Ax + e is in the cone."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from ...._base.shapes import Scalar
from ....cones import Cone, Nonnegative, Product, Zero
from ..matrices import Vector
from ..problem import Iterate, Problem
from ..relaxation import Relaxation
from .enlarged import Columns, Enlarged, RowMap, units_of_variables, with_columns


def with_soft_equations(problem: Problem, rows: np.ndarray) -> Enlarged:
    """These rows become hard. Their limits go to the soft equations e = 0."""
    limits = problem.relaxation.limits
    assert limits is not None
    ones = jnp.ones(len(rows), limits.dtype)
    others = jnp.where(np.isin(np.arange(problem.m), rows), 0, limits)
    relaxation = Relaxation(limits=jnp.append(others, limits[rows]))
    return _with_variables(problem, rows, ones, 0 * ones, Zero(len(rows)), relaxation)


def with_priced_variables(problem: Problem, rows: np.ndarray) -> Enlarged:
    """For a method that knows no soft rows: e is a difference of nonnegative variables."""
    limits, layout = problem.relaxation.limits, problem.cone._rows()
    assert limits is not None
    is_inequality = layout.entrywise & (layout.rigidity == 0)
    both = np.append(rows, rows[~is_inequality[rows]])
    signs = np.where(np.arange(len(both)) < len(rows), 1, -1).astype(limits.dtype)
    # A row that turns out to be hard gets a variable that only costs.
    factors, costs = jnp.where(limits[both] > 0, signs, 0), limits[both]
    costs = jnp.where(costs > 0, costs, 1)
    return _with_variables(
        problem, both, factors, costs, Nonnegative(len(both)), Relaxation()
    )


def _with_variables(
    problem: Problem,
    rows: np.ndarray,
    factors: Vector,
    costs: Vector,
    cone: Cone,
    relaxation: Relaxation,
) -> Enlarged:
    """Each new variable, times its factor, is added to its row. They lie in `cone`."""
    n, m, count = problem.n, problem.m, len(rows)
    own, sizes = np.arange(count), units_of_variables(problem)[rows]
    values = -jnp.append(factors * sizes, sizes)
    columns = Columns(values, np.append(rows, m + own), np.tile(own, 2), count)
    P, A = with_columns(problem, [RowMap(np.arange(m), m + count)], columns)
    enlarged = replace(
        problem,
        P=P,
        c=jnp.append(problem.c, costs * sizes),
        A=A,
        b=jnp.pad(problem.b, (0, count)),
        cone=Product(problem.cone, cone),
        masked=jnp.pad(problem.masked, (0, count)),
        relaxation=relaxation,
        added=count,
    )

    def lift(point: Iterate) -> Iterate:
        e = factors * problem.violations(point)[rows]
        e = e if isinstance(cone, Zero) else jnp.maximum(e, 0)
        return Iterate(
            *map(jnp.append, point, (e / sizes, costs - factors * point.y[rows], e))
        )

    def lower(point: Iterate, objective: Scalar) -> tuple[Iterate, Scalar]:
        return Iterate(point.x[:n], point.y[:m], point.s[:m]), objective

    return Enlarged(enlarged, lift, lower)
