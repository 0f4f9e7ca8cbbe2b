"""Runs each kind of operation in plain JAX."""

from functools import partial
from typing import Any

from ..._algorithms import Operands, Operation, Results, RowFunction
from ..._algorithms.factors import OnFactors
from ..._algorithms.formulas import compute
from ..._algorithms.layout import Layout, Lockstep
from ..._algorithms.straight import SORTED_WIDTH
from ..._base.numerics import UNROLLED_WIDTH
from .accelerator import Straight, straight_first
from .cpu import CpuLayout, in_blocks

_EXACT_SEARCHES = ("project", "distance", "bounded")
_SEARCHES = (*_EXACT_SEARCHES, "monotone", "smoothed", "elliptic")


def _unrolled_width(operation: Operation | RowFunction) -> int:
    is_exact = isinstance(operation, Operation) and operation.kind in _EXACT_SEARCHES
    return SORTED_WIDTH if is_exact else UNROLLED_WIDTH


def has_loop(operation: Operation | RowFunction, platform: str | None) -> bool:
    """On a CPU even the narrowest rows are searched block by block."""
    if isinstance(operation, RowFunction):
        return True
    if operation.kind in ("project", "distance") and platform != "cpu":
        return operation.p > SORTED_WIDTH
    return operation.kind in _SEARCHES


def _on(operation: Operation | RowFunction, layout: Layout, operands: Operands) -> Any:
    if isinstance(operation, RowFunction):
        return operation.function(*operation.static, layout, operands)
    return operation.pack(compute(layout, operation, operands), operands.point)


def run(
    operation: Operation | RowFunction,
    platform: str | None,
    operands: Operands,
    *,
    is_ampere_or_later: bool = False,
) -> Any:
    if isinstance(operation, OnFactors):
        return operation.formula(operation, operands)
    kernel = partial(_on, operation)
    if platform == "cpu" and has_loop(operation, platform):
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
