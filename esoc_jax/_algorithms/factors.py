"""A product of cones as a table of numbers, which one kernel can read as data."""

import enum
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .._base.shapes import Bool, Int
from .operations import Operands, Operation, Results


class BlockKind(enum.IntEnum):
    """As Kind in conic_task.h. A cone and its dual differ in the last bit."""

    ZERO = 0
    FREE = 1
    EXTENDED = 2
    EXTENDED_DUAL = 3
    MONOTONE = 4
    MONOTONE_DUAL = 5
    NONNEGATIVE = 6


class FactorTable:
    """The kind, p and q of each factor in order, and whether it has slopes.

    No factor is monotone. One that acts on each entry alone has q = 0.
    """

    def __init__(self, rows: Int[np.ndarray, "factors 4"]) -> None:
        self.rows = np.array(rows[rows[:, 1] > 0], np.int64)
        self.kinds, self.p, self.q, self.is_sloped = self.rows.T
        self.widths = self.p + self.q
        self.starts, self.dim = np.cumsum(self.widths) - self.widths, int(self.widths.sum())
        self._key = self.rows.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FactorTable) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"FactorTable({len(self.rows)} factors, dim {self.dim})"

    @property
    def is_extended(self) -> Bool[np.ndarray, " factors"]:
        return np.isin(self.kinds, (BlockKind.EXTENDED, BlockKind.EXTENDED_DUAL))

    def entries_of(self, kind: BlockKind) -> Bool[np.ndarray, " dim"]:
        return np.repeat(self.kinds == kind, self.widths)

    def entries_of_x(self) -> Bool[np.ndarray, " dim"]:
        return np.arange(self.dim) < np.repeat(self.starts + self.p, self.widths)


@dataclass(frozen=True)
class OnFactors(Operation):
    """The point is one packed array, and slopes have a number for each of its entries.

    Only the CPU's kernel takes it whole. Elsewhere `formula` does, from other operations.
    """

    table: FactorTable = field(kw_only=True)
    formula: Callable[["OnFactors", Operands], Results] = field(kw_only=True)


def alike(*columns: np.ndarray) -> list[Int[np.ndarray, " members"]]:
    """The positions that agree in every column, set by set in sorted order."""
    order = np.lexsort(columns[::-1])
    changes = np.diff(np.stack(columns)[:, order]).any(axis=0)
    return np.split(order, np.flatnonzero(changes) + 1) if len(order) else []
