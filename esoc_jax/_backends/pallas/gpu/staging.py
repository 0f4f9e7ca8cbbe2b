"""Moves a block's rows between global memory and registers, through shared memory.

A block's rows of one array are one run of bytes. All threads copy it in 16-byte pieces,
whatever the width, so each sector moves once. A team then picks out its own row.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import arith, vector

from . import ptx
from .plan import Plan, ceil_div
from .ptx import Integer
from .registers import Registers

_PIECE, _SECTOR = 16, 32  # bytes


class Field(NamedTuple):
    """Some columns of an array, such as the z of a packed point."""

    start: int
    width: int
    run: int  # adjacent entries that a thread takes
    fill: float  # for registers past the row's end

    def registers(self, plan: Plan) -> int:
        return ceil_div(self.width, plan.team * self.run) * self.run


class Stream(NamedTuple):
    """An array of shape (rows, width) that the kernel reads or writes."""

    fields: tuple[Field, ...]
    dtype: np.dtype
    shared_by_rows: bool = False  # it has just one row

    @property
    def row_bytes(self) -> int:
        return sum(field.width for field in self.fields) * self.dtype.itemsize

    def block_bytes(self, plan: Plan) -> int:
        return self.row_bytes * (1 if self.shared_by_rows else plan.rows)

    def staging_bytes(self, plan: Plan) -> int:
        return (ceil_div(self.block_bytes(plan), _SECTOR) + 1) * _SECTOR


class Place(NamedTuple):
    """Where a thread stands."""

    plan: Plan
    rows: int  # of the batch
    block: Integer
    thread: Integer


class _Move(NamedTuple):
    """One thread's part of a copy. The offsets are the same on both sides."""

    position: Integer
    offset: int
    size: int
    only_if: ir.Value | None


class Window:
    """A block's rows of one stream, and their copy in shared memory.

    The copy starts on a sector's boundary, so the first row is `lead` bytes in.
    """

    def __init__(self, place: Place, stream: Stream, array: Integer, copy: Integer) -> None:
        self.place, self.stream, self.copy = place, stream, copy
        plan, step = place.plan, stream.block_bytes(place.plan)
        block = Integer.of(0) if stream.shared_by_rows else place.block
        rows = 1 if stream.shared_by_rows else place.rows
        self.count = (Integer.of(rows, 64) - block.wide() * plan.rows).at_most(plan.rows)
        self.count = Integer(arith.trunci(ptx.integer_type(32), self.count.value))
        self.is_aligned = stream.shared_by_rows or step % _SECTOR == 0
        self.ends_aligned = self.is_aligned and rows * stream.row_bytes % _PIECE == 0
        self.lead = Integer.of(0) if self.is_aligned else block * (step % _SECTOR) % _SECTOR
        self.array = array + block.wide() * step - self.lead.wide()

    def _moves(self) -> Iterator[_Move]:
        """Whole pieces, then the entries before the first and after the last."""
        plan, thread, size = self.place.plan, self.place.thread, self.stream.dtype.itemsize
        end = self.lead + self.count * self.stream.row_bytes
        first, last = (self.lead + (_PIECE - 1)) // _PIECE * _PIECE, end // _PIECE * _PIECE
        position = thread * _PIECE
        longest = self.stream.block_bytes(plan) + (0 if self.is_aligned else _SECTOR)
        for offset in range(0, longest, plan.threads * _PIECE):
            inside = position + offset < last
            if offset == 0 and not self.is_aligned:
                inside = arith.andi(inside, first < position + 1)
            yield _Move(position, offset, _PIECE, inside)
        if not self.is_aligned:
            position = self.lead + thread * size
            yield _Move(position, 0, size, position < first.at_most(end))
        if not self.ends_aligned:
            position = last.at_least(first) + thread * size
            yield _Move(position, 0, size, position < end)

    def fetch(self) -> list[Registers]:
        """Reads global memory. It does not touch shared memory."""
        return [
            ptx.load("global", self.array + at.wide(), offset, size, only_if)
            for at, offset, size, only_if in self._moves()
        ]

    def stage(self, fetched: Sequence[Registers]) -> None:
        """Writes shared memory: each byte by one thread."""
        for (at, offset, _, only_if), values in zip(self._moves(), fetched, strict=True):
            ptx.store("shared", self.copy + at, offset, values, only_if)

    def flush(self) -> None:
        """Reads shared memory, and writes global memory."""
        for at, offset, size, only_if in self._moves():
            values = ptx.load("shared", self.copy + at, offset, size, only_if)
            ptx.store("global", self.array + at.wide(), offset, values, only_if)

    def _row(self, turn: int) -> Integer:
        plan = self.place.plan
        return self.place.thread // plan.team + turn * plan.teams

    def _runs(self, row: Integer, field: Field) -> Iterator[_Move]:
        """The threads of a team take the runs of its row in rotation."""
        team, size = self.place.plan.team, self.stream.dtype.itemsize
        column = self.place.thread % team * field.run
        position = self.copy + self.lead + row * self.stream.row_bytes + column * size
        for passed in range(0, field.width, team * field.run):
            left = field.width - passed
            only_if = None if left >= team * field.run else column < left
            yield _Move(position, (field.start + passed) * size, field.run * size, only_if)

    def read(self, turn: int, field: Field) -> Registers:
        """Reads shared memory. A team past the batch's end takes the last row again."""
        row, dtype = self._row(turn).at_most(self.count - 1), self.stream.dtype
        _, bits = ptx.words(field.run * dtype.itemsize)
        fill = np.full(2, field.fill, dtype).view(f"int{bits}")[0].item()
        return [
            number
            for move in self._runs(row, field)
            for word in ptx.load("shared", *move, fill)
            for number in _decode(word, dtype)
        ]

    def write(self, turn: int, field: Field, numbers: Registers) -> None:
        """Writes shared memory: each team its own row, and each thread its own runs."""
        for i, (at, offset, _, only_if) in enumerate(self._runs(self._row(turn), field)):
            run = numbers[i * field.run : (i + 1) * field.run]
            ptx.store("shared", at, offset, _encode(run, self.stream.dtype), only_if)


def field_of(plan: Plan, start: int, width: int, row_width: int, fill: float) -> Field:
    return Field(
        start, width, plan.run_length(width, math.gcd(start, width, row_width)), fill
    )


def _stored_type(dtype: np.dtype) -> ir.Type:
    return ir.Type.parse(
        {"float32": "f32", "float16": "f16", "bfloat16": "bf16"}[dtype.name]
    )


def _decode(word: ir.Value, dtype: np.dtype) -> Registers:
    if dtype.itemsize == 4:
        return [arith.bitcast(ir.F32Type.get(), word)]
    halves = [word]
    if str(word.type) == "i32":
        both = word, arith.shrui(word, Integer.of(16).value)
        halves = [arith.trunci(ptx.integer_type(16), each) for each in both]
    return [
        arith.extf(ir.F32Type.get(), arith.bitcast(_stored_type(dtype), a)) for a in halves
    ]


def _encode(numbers: Registers, dtype: np.dtype) -> Registers:
    word = ptx.integer_type(32)
    if dtype.itemsize == 4:
        return [arith.bitcast(word, number) for number in numbers]
    rounded = (arith.truncf(_stored_type(dtype), number) for number in numbers)
    halves = [arith.bitcast(ptx.integer_type(16), a) for a in rounded]
    if len(halves) == 1:
        return halves
    pair, one = ir.VectorType.get([2], halves[0].type), ir.VectorType.get([1], word)
    pairs = (
        vector.from_elements(pair, halves[i : i + 2]) for i in range(0, len(halves), 2)
    )
    return [vector.extract(vector.bitcast(one, each), [], [0]) for each in pairs]
