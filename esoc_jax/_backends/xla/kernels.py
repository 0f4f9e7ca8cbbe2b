"""Runs each kind of operation in plain JAX."""

from functools import partial
from typing import Any

from ..._algorithms import Operands, Operation, RowFunction
from ..._algorithms.formulas import compute
from ..._algorithms.layout import Layout, Lockstep
from ..._base.numerics import UNROLLED_WIDTH
from .cpu import CpuLayout, in_blocks

_SEARCHES = ("project", "distance", "monotone", "smoothed", "bounded")


def has_loop(operation: Operation | RowFunction, platform: str | None) -> bool:
    """On a CPU even the narrowest rows are searched block by block."""
    if isinstance(operation, RowFunction):
        return True
    if operation.kind in ("project", "distance") and platform != "cpu":
        return operation.p > UNROLLED_WIDTH
    return operation.kind in _SEARCHES


def _on(layout: Layout, operation: Operation | RowFunction, operands: Operands) -> Any:
    if isinstance(operation, RowFunction):
        return operation.function(*operation.static, layout, operands)
    return operation.pack(compute(layout, operation, operands), operands.point)


def run(
    operation: Operation | RowFunction, platform: str | None, operands: Operands
) -> Any:
    if platform == "cpu" and has_loop(operation, platform):
        return in_blocks(partial(_on, CpuLayout(), operation), operands)
    return _on(Layout(), operation, operands)


def run_in_lockstep(operation: Operation | RowFunction, operands: Operands) -> Any:
    """Slower, but XLA can split it over devices with no collective."""
    return _on(Lockstep(), operation, operands)
