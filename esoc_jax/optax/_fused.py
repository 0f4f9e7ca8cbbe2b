"""The whole step as one operation: add, project and round."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._algorithms import Operands, Results
from .._algorithms.family import Family, Routine
from .._algorithms.products.table import FactorsId, FactorTable, OnFactors
from .._arguments import attach
from .._backends.native import BLOCK
from .._base.numerics import working_dtype
from .._base.shapes import Packed
from .._dispatch import run
from .._functions.factors import project_factors
from ..cones import Cone
from ._lattice import Lattice


def directed_step(table: FactorTable, lattice: Lattice, target: Packed) -> Packed:
    """Raising x or shrinking u never leaves a cone of the table."""
    rises = np.expand_dims(table.entries_of_x(), tuple(range(target.ndim - 1)))
    return lattice.directed_step(target, rises)


def _step(
    operation: OnFactors,
    is_careful: bool,
    origin: Packed,
    change: Packed,
    slopes: Array | None,
) -> Packed:
    table, lattice, wanted = operation.table, Lattice(origin, origin.dtype), origin + change
    target = project_factors(table, operation.implementation, wanted, slopes)
    step = (
        directed_step(table, lattice, target)
        if is_careful
        else lattice.nearest_step(target)
    )
    return jnp.where(target == wanted, change, step)


def _formula(operation: OnFactors, operands: Operands) -> Results:
    (origin,), (change,) = operands.point, operands.tangent
    return Results((_step(operation, True, origin, change, operands.slopes),))


# The tangent is the step that an optimizer proposes. On a GPU, XLA fuses the sum and the
# rounding with their neighbours.
_STEP = Family("step on factors", Routine(_formula, FactorsId.STEP), None)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _run(
    operation: OnFactors, origin: Packed, change: Packed, slopes: Array | None
) -> Packed:
    return run(operation, Operands((origin,), slopes, tangent=(change,))).primal[0]


@_run.defjvp
def _(operation: OnFactors, primals: Any, tangents: Any) -> tuple[Packed, Packed]:
    return _run(operation, *primals), jax.jvp(
        partial(_step, operation, False), primals, tangents
    )[1]


def fused_step(cone: Cone, lattice: Lattice, change: Packed) -> Packed | None:
    """None unless a table describes the cone, and the sum needs no second rounding."""
    rows, dtype = cone._factor_rows(False), lattice.origin.dtype
    if rows is None or not cone.dim or not dtype == change.dtype == working_dtype(dtype):
        return None
    table = FactorTable(rows)
    if (table.widths[table.is_extended] > BLOCK).any():
        return None
    name = cone._implementation()
    operation = OnFactors(_STEP, "solve", "primal", table.dim, name, table=table)
    at = Operands((lattice.origin,), tangent=(change,))
    at = attach(at, table.dim, slopes=cone._row_slopes(dtype))
    return _run(operation, *at.point, *at.tangent, at.slopes)
