"""A product of cones as a table of numbers, which one kernel can read as data."""

import enum
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.shapes import Bool, Int, Packed
from ..operation import Operation


class BlockKind(enum.IntEnum):
    """As Kind in block_kind.h. A cone and its dual differ in the last bit."""

    ZERO = 0
    FREE = 1
    EXTENDED = 2
    EXTENDED_DUAL = 3
    MONOTONE = 4
    MONOTONE_DUAL = 5
    NONNEGATIVE = 6


class FactorsId(enum.IntEnum):
    """As FactorsOperation in task.h."""

    PROJECT = 0
    JACOBIAN_PRODUCT = 1
    STEP = 2


class FactorTable:
    """The kind, p and q of each factor in order, and whether it has slopes.

    No factor is monotone. One that acts on each entry alone has q = 0.
    """

    def __init__(self, rows: Int[np.ndarray, "factors 4"]) -> None:
        # Nested in one expression, NumPy's overloads would take mypy three minutes.
        is_kept = rows[:, 1] > 0
        self.rows: np.ndarray = rows[is_kept].astype(np.int64)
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

    def entries_of_x(self) -> Bool[np.ndarray, " dim"]:
        return np.arange(self.dim) < np.repeat(self.starts + self.p, self.widths)

    def padded_entries(
        self, members: Int[np.ndarray, " members"]
    ) -> tuple[int, Int[np.ndarray, "members width"], Bool[np.ndarray, "members width"]]:
        """The largest p of these factors, their entries at one size, and which are real."""
        starts, p, q = (a[members, None] for a in (self.starts, self.p, self.q))
        of_z, of_w = np.arange(p.max()), np.arange(q.max())
        index = np.hstack([starts + of_z, starts + p + of_w])
        is_real = np.hstack([of_z < p, of_w < q])
        return len(of_z), np.where(is_real, index, 0), is_real

    def in_pieces(self, longest: int) -> "FactorTable":
        """Cuts up long factors that act on each entry alone."""
        counts = np.where(self.is_extended, 1, -(-self.p // longest))
        rows = np.repeat(self.rows, counts, axis=0)
        rows[:, 1] = longest
        rows[np.cumsum(counts) - 1, 1] = self.p - (counts - 1) * longest
        return FactorTable(rows)

    def section_firsts(self, room: int) -> list[int]:
        """Each section takes as many factors as fit in the room, and at least one."""
        ends, firsts = self.starts + self.widths, [0]
        while firsts[-1] < len(ends):
            fitting = np.searchsorted(ends, self.starts[firsts[-1]] + room, side="right")
            firsts.append(max(int(fitting), firsts[-1] + 1))
        return firsts


def take(a: Array, index: Int[np.ndarray, "..."]) -> Array:
    """Entries of the last axis, as a slice if they lie in order."""
    first, flat = int(index.flat[0]), index.ravel()
    if (flat == first + np.arange(flat.size)).all():
        return a[..., first : first + flat.size].reshape(*a.shape[:-1], *index.shape)
    return a.at[..., index.astype(np.int32)].get(mode="promise_in_bounds")


def project_entries(kinds: Any, s: Packed) -> Packed:
    """Leaves the entries of extended cones as they are. `kinds` broadcasts against `s`."""
    s = jnp.where(kinds == int(BlockKind.NONNEGATIVE), jnp.maximum(s, 0), s)
    return jnp.where((kinds == int(BlockKind.ZERO)) & ~jnp.isnan(s), 0, s)


@dataclass(frozen=True)
class OnFactors(Operation):
    """The point is one packed array, and slopes have a number for each of its entries.

    Its formulas take no layout, as they run other operations.
    """

    table: FactorTable = field(kw_only=True)


def alike(*columns: np.ndarray) -> list[Int[np.ndarray, " members"]]:
    """The positions that agree in every column, set by set in sorted order."""
    order = np.lexsort(columns[::-1])
    changes = np.diff(np.stack(columns)[:, order]).any(axis=0)
    return np.split(order, np.flatnonzero(changes) + 1) if len(order) else []
