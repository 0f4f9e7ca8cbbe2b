"""What a team does with one factor of a product: finds it, reads it, and writes it back."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.mlir import ir

from ...._algorithms.products.padded import Padded, on_entries, on_extended
from . import ptx
from .lookup import Lookup
from .plan import ceil_div
from .ptx import Integer
from .registers import Registers, trace, translate
from .staging import Copy
from .streams import decode, encode
from .team import Team, TeamLayout
from .tiles import Family


class Held(NamedTuple):
    """A block's part of one array."""

    dtype: np.dtype
    row_step: int  # in entries; 0 if all rows share the array
    in_global: Integer  # the address of its first entry
    copy: Copy | None  # None if it is read where it lies

    def place(
        self, row: Integer, column: Integer, passed: int
    ) -> tuple[ptx.Space, Integer, int]:
        size, entry = self.dtype.itemsize, row * self.row_step + column
        if self.copy is None:
            return "global", self.in_global + entry.wide() * size, passed * size
        return "shared", *self.copy.place(self.copy.lead + entry * size, passed * size)


class Tile(NamedTuple):
    """What a block works on."""

    lookup: Integer | None  # the address of the lists, if any is stored
    section: Integer
    rows: Integer
    arrays: dict[str, Held]  # by their names in `Padded`, but for the slopes
    slopes: Held | None  # family by family, each member's padded to the largest p
    result: Held


class _Entry(NamedTuple):
    """Of a factor, which one register holds."""

    column: Integer
    passed: int  # further columns, known when compiling
    only_if: ir.Value | None


def _read(held: Held, row: Integer, entries: Sequence[_Entry]) -> Registers:
    return [
        number
        for column, passed, only_if in entries
        for word in ptx.load(*held.place(row, column, passed), held.dtype.itemsize, only_if)
        for number in decode(word, held.dtype)
    ]


class FamilyCode:
    def __init__(
        self, family: Family, names: Sequence[str], lookup: Lookup, first_slope: int
    ) -> None:
        self.family, self.first_slope = family, first_slope
        self.most = int(family.counts.max())  # members in one section
        firsts = np.cumsum(family.counts) - family.counts
        ranks = np.arange(len(family.starts)) - np.repeat(firsts, family.counts)
        # Evenly spaced members need no list of their starts.
        self.spacing = int(np.diff(family.starts)[ranks[1:] > 0].min(initial=2**16))
        leads = family.starts[np.minimum(firsts, len(ranks) - 1)]
        rest = family.starts - np.repeat(leads, family.counts) - self.spacing * ranks
        self.count, self.first, self.lead = map(
            lookup.column, (family.counts, firsts, leads)
        )
        self.columns = list(map(lookup.column, (rest, family.kinds, family.p, family.q)))
        # An empty w is stood for by one register that is never real.
        self.of_z = ceil_div(int(family.p.max()), family.team)
        self.of_w = max(ceil_div(int(family.q.max()), family.team), family.is_extended)
        self.program = self._traced(names)

    def _traced(self, names: Sequence[str]) -> Any:
        formula: Callable[[Padded], jax.Array] = on_entries
        if self.family.is_extended:
            formula = partial(on_extended, TeamLayout(self.family.team), self.of_z)
        numbers = jax.ShapeDtypeStruct((self.of_z + self.of_w,), jnp.float32)
        types: dict[str, Any] = dict.fromkeys(names, numbers)
        types["kind"] = jax.ShapeDtypeStruct((1,), jnp.int32)
        types["is_real"] = jax.ShapeDtypeStruct(numbers.shape, bool)
        if self.family.is_sloped:
            types["slopes"] = jax.ShapeDtypeStruct((self.of_z,), jnp.float32)
        return trace(formula, Padded(**types))

    def _entries(
        self, lane: Integer, start: Integer, p: Integer, q: Integer
    ) -> list[_Entry]:
        """The threads of a team take the entries of z in rotation, and then those of w."""
        team = self.family.team
        parts = (
            (start + lane, p, self.family.p.min(), self.of_z),
            (start + lane + p, q, self.family.q.min(), self.of_w),
        )
        return [
            _Entry(
                column, passed, None if passed + team <= least else lane + passed < width
            )
            for column, width, least, registers in parts
            for passed in range(0, registers * team, team)
        ]

    def items(self, tile: Tile) -> Integer:
        """How many members the tile has, in all its rows."""
        return self.count.at(tile.lookup, tile.section) * tile.rows

    def solve(self, team: Team, tile: Tile, item: Integer) -> None:
        # A tile of several rows is the only section, and so has the most members.
        row, rank, lane = item // self.most, item % self.most, team.thread % team.size
        member = self.first.at(tile.lookup, tile.section) + rank
        rest, kind, p, q = (column.at(tile.lookup, member) for column in self.columns)
        start = self.lead.at(tile.lookup, tile.section) + rank * self.spacing + rest
        entries = self._entries(lane, start, p, q)

        def source(held: Held) -> Held:
            return held if self.family.is_staged else held._replace(copy=None)

        true = ptx.constant(ptx.integer_type(1), 1)
        inputs = [[kind.value], [true if a.only_if is None else a.only_if for a in entries]]
        inputs += [_read(source(held), row, entries) for held in tile.arrays.values()]
        if self.family.is_sloped and tile.slopes is not None:
            column = member * int(self.family.p.max()) + self.first_slope + lane
            of_z = [entry._replace(column=column) for entry in entries[: self.of_z]]
            inputs.append(_read(tile.slopes, row, of_z))
        (result,) = translate(team, self.program, *inputs)
        target = source(tile.result)
        for (column, passed, only_if), number in zip(entries, result, strict=True):
            word, size = encode([number], target.dtype), target.dtype.itemsize
            ptx.store(*target.place(row, column, passed), size, word, only_if)
