"""Lists of integers that a kernel looks up, all held in one constant array."""

from typing import NamedTuple

import numpy as np
from jax.extend.mlir.dialects import arith

from ...._base.shapes import Int
from . import ptx
from .ptx import Integer


class Column(NamedTuple):
    """A list whose entries are all alike is not stored, and costs a kernel nothing."""

    first: int
    offset: int | None = None
    size: int = 4  # of an entry, in bytes

    def at(self, array: Integer | None, index: Integer) -> Integer:
        if self.offset is None:
            return Integer.of(self.first)
        assert array is not None
        address = array + index.wide() * self.size
        (word,) = ptx.load("global", address, self.offset, self.size)
        return Integer(word if self.size == 4 else arith.extui(ptx.integer_type(32), word))


class Lookup:
    def __init__(self) -> None:
        self._stored = bytearray()

    def column(self, numbers: Int[np.ndarray, " _"]) -> Column:
        if (numbers == numbers[0]).all():
            return Column(int(numbers[0]))
        narrow = numbers.astype("<u2" if numbers.max() < 2**16 else "<u4")
        column = Column(int(numbers[0]), len(self._stored), narrow.itemsize)
        self._stored += narrow.tobytes() + bytes(narrow.nbytes % 4)
        return column

    def array(self) -> Int[np.ndarray, " words"]:
        return np.frombuffer(bytes(self._stored), "<i4")
