"""Runs each kind of operation in plain JAX."""

from functools import partial
from typing import Any

from jax import lax

from ..._algorithms import Operands, Operation, Results, RowFunction
from ..._algorithms.layout import Layout, Lockstep
from ..._algorithms.products.table import OnFactors
from ..._algorithms.straight import SORTED_WIDTH
from ..._base.numerics import UNROLLED_WIDTH
from .accelerator import Straight, straight_first
from .cpu import CpuLayout, in_blocks


def _unrolled_width(operation: Operation | RowFunction) -> int:
    if isinstance(operation, RowFunction) or not operation.routine.searches:
        return UNROLLED_WIDTH
    return SORTED_WIDTH if operation.family.sorts else UNROLLED_WIDTH


def has_loop(operation: Operation | RowFunction, platform: str | None) -> bool:
    """On a CPU even the narrowest rows are searched block by block."""
    if isinstance(operation, RowFunction):
        return True
    family, is_short = operation.family, platform != "cpu" and operation.p <= SORTED_WIDTH
    # Options may leave a row open, even if it is sorted.
    return operation.routine.searches and not (
        is_short and family.sorts and not family.options
    )


def _on(operation: Operation | RowFunction, layout: Layout, operands: Operands) -> Any:
    if isinstance(operation, RowFunction):
        return operation.function(*operation.static, layout, operands)
    results = operation.routine.formula(layout, operation, operands)
    return operation.pack(results, operands.point)


def run(
    operation: Operation | RowFunction,
    platform: str | None,
    operands: Operands,
    *,
    is_ampere_or_later: bool = False,
) -> Any:
    if isinstance(operation, OnFactors):
        return operation.routine.formula(operation, operands)
    kernel = partial(_on, operation)
    if platform == "cpu" and has_loop(operation, platform):
        # XLA moves a broadcast through the search one step a pass, and logs an error at 50.
        operands = operands._replace(point=lax.optimization_barrier(operands.point))
        return in_blocks(partial(kernel, CpuLayout()), operands)
    if platform == "cpu" or isinstance(operation, RowFunction):
        return kernel(Layout(), operands)
    return straight_first(
        kernel, Straight(_unrolled_width(operation), is_ampere_or_later), operands
    )


def run_in_lockstep(operation: Operation | RowFunction, operands: Operands) -> Any:
    """Slower, but XLA can split it over devices with no collective."""
    return _on(operation, Lockstep(_unrolled_width(operation)), operands)


def run_with_loops(operation: Operation, operands: Operands) -> Results:
    """Slower on an accelerator, but quickest to compile."""
    return _on(operation, Layout(), operands)
