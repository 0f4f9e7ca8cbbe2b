"""The arrays that a kernel reads and writes, and which entries each thread takes."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import arith, vector

from . import ptx
from .plan import Plan, ceil_div
from .ptx import Integer
from .registers import Registers


class Field(NamedTuple):
    """Some columns of an array, such as the z of a packed point."""

    start: int
    width: int
    run: int  # adjacent entries that a thread takes
    fill: float  # for registers past the row's end
    is_whole: bool = (
        False  # every thread of a team reads all of it, and the first writes it
    )

    def sharers(self, plan: Plan) -> int:
        return 1 if self.is_whole else plan.team

    def registers(self, plan: Plan) -> int:
        return ceil_div(self.width, self.sharers(plan) * self.run) * self.run


def field_of(
    plan: Plan,
    start: int,
    width: int,
    row_width: int,
    fill: float,
    inner: int,
    is_whole: bool = False,
) -> Field:
    alignment = math.gcd(start, width, row_width) if inner == 1 else 1
    run = math.gcd(alignment, 4) if is_whole else plan.run_length(width, alignment)
    return Field(start, width, run, fill, is_whole)


class Stream(NamedTuple):
    """An array of shape (rows, width), or (rows / inner, width, inner)."""

    fields: tuple[Field, ...]
    dtype: np.dtype
    inner: int = 1
    shared_by_rows: bool = False  # it has just one row
    is_per_row: bool = False  # it has one number for each row

    @property
    def is_staged(self) -> bool:
        """Otherwise neighbouring threads already want neighbouring numbers."""
        return self.inner == 1 and not self.is_per_row

    @property
    def row_bytes(self) -> int:
        return sum(field.width for field in self.fields) * self.dtype.itemsize

    def moved_as(self, plan: Plan) -> tuple[Field, ...]:
        """A thread that has a row to itself moves it as one field, in longer runs."""
        if plan.team > 1 or not self.is_staged:
            return tuple(field for field in self.fields if field.width)
        width = sum(field.width for field in self.fields)
        return (Field(0, width, math.gcd(width, 4), 0),)

    def block_bytes(self, plan: Plan) -> int:
        return self.row_bytes * (1 if self.shared_by_rows else plan.rows)


def listed(tree: object) -> list[Stream]:
    return jax.tree.leaves(tree, is_leaf=lambda each: isinstance(each, Stream))


class Place(NamedTuple):
    """Where a thread stands."""

    plan: Plan
    rows: int  # of the batch
    block: Integer
    thread: Integer

    def row(self, turn: int) -> Integer:
        """Of its team, within the block."""
        return self.plan.row_of(self.thread) + turn * self.plan.teams

    def block_rows(self) -> Integer:

        left = Integer.of(self.rows, 64) - self.block.wide() * self.plan.rows
        return left.at_most(self.plan.rows).narrow()

    def first_column(self, field: Field) -> Integer:
        return self.thread % field.sharers(self.plan) * field.run

    def runs(self, field: Field, writing: bool) -> Iterator[tuple[int, ir.Value | None]]:
        """The threads of a team take the runs of its row in rotation.

        Yields how far past its first column a thread takes one, and whether it does.
        """
        step = field.sharers(self.plan) * field.run
        for passed in range(0, field.width, step):
            if field.is_whole and writing and self.plan.team > 1:
                yield passed, self.thread % self.plan.team < 1
            elif (left := field.width - passed) < step:
                yield passed, self.first_column(field) < left
            else:
                yield passed, None


def fill_word(field: Field, dtype: np.dtype) -> int:
    _, bits = ptx.words(field.run * dtype.itemsize)
    return np.full(2, field.fill, dtype).view(f"int{bits}")[0].item()


def _stored_type(dtype: np.dtype) -> ir.Type:
    return ir.Type.parse(
        {"float32": "f32", "float16": "f16", "bfloat16": "bf16"}[dtype.name]
    )


def decode(word: ir.Value, dtype: np.dtype) -> Registers:
    if dtype.itemsize == 4:
        return [arith.bitcast(ir.F32Type.get(), word)]
    halves = [word]
    if str(word.type) == "i32":
        both = word, arith.shrui(word, Integer.of(16).value)
        halves = [arith.trunci(ptx.integer_type(16), each) for each in both]
    return [
        arith.extf(ir.F32Type.get(), arith.bitcast(_stored_type(dtype), a)) for a in halves
    ]


def encode(numbers: Registers, dtype: np.dtype) -> Registers:
    word = ptx.integer_type(32)
    if dtype.kind == "b":
        return [arith.extui(word, number) for number in numbers]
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
