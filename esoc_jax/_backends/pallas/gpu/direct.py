"""Moves rows between global memory and registers, where no staging is needed."""

from collections.abc import Iterator

from jax.extend.mlir import ir
from jax.extend.mlir.dialects import arith

from . import ptx
from .ptx import Integer
from .registers import Registers
from .streams import Field, Place, Stream, decode, encode, fill_word

_MAX_OFFSET = 2**31 - 1  # that an instruction can hold
_MAX_NARROW_ROWS = 2**31  # up to here a row's number takes the cheaper 32-bit division


class Direct:
    """A block's rows of one stream, which threads reach where they lie."""

    def __init__(self, place: Place, stream: Stream, array: Integer) -> None:
        self.place, self.stream, self.array = place, stream, array

    def _entries(
        self, within_block: Integer, field: Field, writing: bool
    ) -> Iterator[tuple[Integer, int, ir.Value | None]]:
        place, inner, size = self.place, self.stream.inner, self.stream.dtype.itemsize
        if self.stream.shared_by_rows:
            outer = across = Integer.of(0, 64)
        elif place.rows <= _MAX_NARROW_ROWS:
            row = place.block * place.plan.rows + within_block
            outer, across = (row // inner).wide(), (row % inner).wide()
        else:
            row = place.block.wide() * place.plan.rows + within_block.wide()
            outer, across = row // inner, row % inner
        position = self.array + outer * (self.stream.row_bytes * inner) + across * size
        position += place.first_column(field).wide() * (inner * size)
        for passed, only_if in place.runs(field, writing):
            offset = (field.start + passed) * inner * size
            if offset > _MAX_OFFSET:
                yield position + offset, 0, only_if
            else:
                yield position, offset, only_if

    def read(self, turn: int, field: Field) -> Registers:
        """A team past the batch's end takes the last row again."""
        row = self.place.row(turn).at_most(self.place.block_rows() - 1)
        dtype = self.stream.dtype
        fill = fill_word(field, dtype)
        return [
            number
            for at, offset, only_if in self._entries(row, field, writing=False)
            for word in ptx.load("global", at, offset, dtype.itemsize, only_if, fill)
            for number in decode(word, dtype)
        ]

    def write(self, turn: int, field: Field, numbers: Registers) -> None:
        row, dtype = self.place.row(turn), self.stream.dtype
        exists = row < self.place.block_rows()
        entries = self._entries(row, field, writing=True)
        for number, (at, offset, only_if) in zip(numbers, entries, strict=True):
            wanted = exists if only_if is None else arith.andi(exists, only_if)
            ptx.store("global", at, offset, dtype.itemsize, encode([number], dtype), wanted)
