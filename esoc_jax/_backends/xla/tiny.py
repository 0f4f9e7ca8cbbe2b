"""When XLA beats the CPU's kernel: on a few narrow rows.

A custom call costs about a microsecond, and keeps XLA from compiling the loop around it
into one function.
"""

import math

import numpy as np

from ..._algorithms import Operands, Operation
from ..._algorithms.products.table import OnFactors
from ..._base.numerics import UNROLLED_WIDTH, working_dtype

_MOST_P = 3  # XLA's search takes time in p²
_BREAK_EVEN = 12_288  # in the units of `_cost`, at which the two take about as long


def _cost(p: int, q: int, itemsize: int) -> float:
    """By how much a row takes longer in XLA: a fit to timings on AVX2."""
    is_narrow = p <= _MOST_P and q <= UNROLLED_WIDTH
    return itemsize * (p + q) * max(1.5 * (p - 1) + q / 4, 0.5) if is_narrow else math.inf


def is_tiny(operation: Operation, types: Operands) -> bool:
    point = types.point[0]
    rows, itemsize = math.prod(point.shape[:-1]), working_dtype(point.dtype).itemsize
    if not isinstance(operation, OnFactors):
        cost = _cost(operation.p, operation.q(types.point), itemsize)
        return operation.family.sorts and rows * cost <= _BREAK_EVEN
    table = operation.table
    cones = table.rows[table.is_extended]
    if len(np.unique(cones, axis=0)) > 1:  # XLA would have to gather them
        return False
    cost = itemsize * int(table.widths[~table.is_extended].sum())
    if len(cones):
        _, p, q, _ = cones[0].tolist()
        cost += len(cones) * _cost(p, q, itemsize)
    return rows * cost <= _BREAK_EVEN
