"""Runs each kind of operation in plain JAX."""

import jax.numpy as jnp

from ..._algorithms import Operands, Operation, Results
from ..._algorithms.jacobian import LINEAR_FORMULAS
from ..._algorithms.layout import Layout, Lockstep
from ..._algorithms.membership import contains_rows, default_tolerances
from ..._algorithms.monotone import project_monotone
from ..._algorithms.rows import project_rows
from ..._algorithms.smoothing import smooth_rows
from ..._base.numerics import UNROLLED_WIDTH
from .cpu import CpuLayout, in_blocks

_SEARCHES = ("project", "distance", "monotone", "smoothed")


def has_loop(operation: Operation, platform: str | None) -> bool:
    """On a CPU even the narrowest rows are searched block by block."""
    if operation.kind in ("project", "distance") and platform != "cpu":
        return operation.p > UNROLLED_WIDTH
    return operation.kind in _SEARCHES


def _compute(layout: Layout, operation: Operation, operands: Operands) -> Results:
    if operation.kind in LINEAR_FORMULAS:
        return LINEAR_FORMULAS[operation.kind](layout, operation, operands)
    z, w = operation.split(operands.point)
    slopes = None if operands.slopes is None else jnp.broadcast_to(operands.slopes, z.shape)
    if operation.kind == "monotone":
        return project_monotone(operation, z, w)
    if operation.kind == "contains":
        tolerances = default_tolerances(z.dtype, w.shape[-1])
        return Results(value=contains_rows(operation.negate, z, w, slopes, *tolerances))
    if operands.smoothing is not None:
        return smooth_rows(layout, operation, z, w, slopes, operands.smoothing)
    return project_rows(layout, operation, z, w, slopes)


def run(operation: Operation, platform: str | None, operands: Operands) -> Results:
    def kernel(layout: Layout, block: Operands) -> Results:
        return operation.pack(_compute(layout, operation, block), block.point)

    if platform == "cpu" and operation.kind in _SEARCHES:
        return in_blocks(lambda block: kernel(CpuLayout(), block), operands)
    return kernel(Layout(), operands)


def run_in_lockstep(operation: Operation, operands: Operands) -> Results:
    """Slower, but XLA can split it over devices with no collective."""
    return operation.pack(_compute(Lockstep(), operation, operands), operands.point)
