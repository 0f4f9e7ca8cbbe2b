"""Moves a block's rows between global memory and registers, through shared memory.

A block's rows of one array are one run of bytes. All threads copy it in 16-byte pieces,
whatever the width, so each sector moves once. A team then picks out its own row.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jax.extend.mlir import ir
from jax.extend.mlir.dialects import arith

from . import ptx
from .banks import LINE, PIECE, Swizzle, swizzle_for
from .plan import ceil_div
from .ptx import Integer
from .registers import Registers
from .streams import Field, Place, Stream, decode, encode, fill_word

SECTOR = 32  # bytes


def staging_bytes(length: int) -> int:
    return ceil_div(length + SECTOR, LINE) * LINE


class _Move(NamedTuple):
    """One thread's part of a copy."""

    position: Integer
    offset: int
    size: int
    only_if: ir.Value | None


class Copy(NamedTuple):
    """A run of bytes, which a whole block moves between global and shared memory.

    Both addresses are those of a sector's boundary, and the run starts `lead` bytes in.
    """

    thread: Integer
    threads: int
    in_global: Integer
    in_shared: Integer
    lead: Integer
    length: Integer
    longest: int  # of all blocks' lengths
    size: int  # of an entry
    swizzle: Swizzle
    starts_aligned: bool = False  # in every block
    ends_aligned: bool = False

    def _moves(self) -> Iterator[_Move]:
        """Whole pieces, then the entries before the first and after the last."""
        thread, size, end = self.thread, self.size, self.lead + self.length
        first, last = (self.lead + (PIECE - 1)) // PIECE * PIECE, end // PIECE * PIECE
        position = thread * PIECE
        reach = self.longest + (0 if self.starts_aligned else SECTOR)
        for offset in range(0, reach, self.threads * PIECE):
            inside = position + offset < last
            if offset == 0 and not self.starts_aligned:
                inside = arith.andi(inside, first < position + 1)
            yield _Move(position, offset, PIECE, inside)
        if not self.starts_aligned:
            position = self.lead + thread * size
            yield _Move(position, 0, size, position < first.at_most(end))
        if not self.ends_aligned:
            position = last.at_least(first) + thread * size
            yield _Move(position, 0, size, position < end)

    def fetch(self) -> list[Registers]:
        """Reads global memory. It does not touch shared memory."""
        return [
            ptx.load("global", self.in_global + at.wide(), offset, size, only_if)
            for at, offset, size, only_if in self._moves()
        ]

    def place(self, position: Integer, offset: int) -> tuple[Integer, int]:
        """A shared address and an offset, which holds the whole periods of the swizzle."""
        if not self.swizzle.mask:
            return self.in_shared + position, offset
        within = offset % (1 << (self.swizzle.mask << self.swizzle.shift).bit_length())
        return self.in_shared + self.swizzle(position + within), offset - within

    def stage(self, fetched: Sequence[Registers]) -> None:
        """Writes shared memory: each byte by one thread."""
        for (at, offset, size, only_if), values in zip(self._moves(), fetched, strict=True):
            ptx.store("shared", *self.place(at, offset), size, values, only_if)

    def flush(self) -> None:
        """Reads shared memory, and writes global memory."""
        for at, offset, size, only_if in self._moves():
            values = ptx.load("shared", *self.place(at, offset), size, only_if)
            ptx.store("global", self.in_global + at.wide(), offset, size, values, only_if)


class Window:
    """A block's rows of one stream, and their copy in shared memory."""

    def __init__(
        self, place: Place, stream: Stream, array: Integer, shared: Integer
    ) -> None:
        self.place, self.stream = place, stream
        plan, step = place.plan, stream.block_bytes(place.plan)
        block = Integer.of(0) if stream.shared_by_rows else place.block
        rows = 1 if stream.shared_by_rows else place.rows
        self.count = Integer.of(1) if stream.shared_by_rows else place.block_rows()
        is_aligned = stream.shared_by_rows or step % SECTOR == 0
        lead = Integer.of(0) if is_aligned else block * (step % SECTOR) % SECTOR
        self.copy = Copy(
            place.thread,
            plan.threads,
            array + block.wide() * step - lead.wide(),
            shared,
            lead,
            length=self.count * stream.row_bytes,
            longest=step,
            size=stream.dtype.itemsize,
            swizzle=swizzle_for(plan, stream),
            starts_aligned=is_aligned,
            ends_aligned=is_aligned and rows * stream.row_bytes % PIECE == 0,
        )

    def _runs(self, row: Integer, field: Field, writing: bool) -> Iterator[_Move]:
        size = self.stream.dtype.itemsize
        column = self.place.first_column(field)
        position = self.copy.lead + row * self.stream.row_bytes + column * size
        for passed, only_if in self.place.runs(field, writing):
            at = self.copy.place(position, (field.start + passed) * size)
            yield _Move(*at, field.run * size, only_if)

    def read(self, turn: int, field: Field) -> Registers:
        """Reads shared memory. A team past the batch's end takes the last row again."""
        row, dtype = self.place.row(turn).at_most(self.count - 1), self.stream.dtype
        return [
            number
            for move in self._runs(row, field, writing=False)
            for word in ptx.load("shared", *move, fill_word(field, dtype))
            for number in decode(word, dtype)
        ]

    def write(self, turn: int, field: Field, numbers: Registers) -> None:
        """Writes shared memory: each team its own row, and each thread its own runs."""
        moves = self._runs(self.place.row(turn), field, writing=True)
        for i, (at, offset, size, only_if) in enumerate(moves):
            run = encode(numbers[i * field.run : (i + 1) * field.run], self.stream.dtype)
            ptx.store("shared", at, offset, size, run, only_if)
