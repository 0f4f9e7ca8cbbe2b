"""The record that tells one family of projections from another."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._base.shapes import Pair

# Takes a layout, an operation and its operands. It gives `Results` in the working dtype,
# whose points are pairs.
Formula = Callable[..., Any]


class KernelId(enum.IntEnum):
    """As Operation in task.h. Exported programs hold these numbers."""

    PROJECT = 0
    JACOBIAN_PRODUCT = 1
    MONOTONE = 2
    DISTANCE = 3
    CONTAINS = 4
    SLOPE_PULLBACK = 5
    SMOOTHED = 6
    SMOOTHED_PRODUCT = 7
    MONOTONE_PRODUCT = 8
    BOUNDED = 9
    BOUNDED_PRODUCT = 10
    ELLIPTIC = 11
    ELLIPTIC_PRODUCT = 12


class Routine(NamedTuple):
    """How one task is done, on each platform."""

    formula: Formula
    kernel_id: int | None = None  # if the C++ has it
    # What a GPU's thread needs for each entry of z and of w, if the fused kernel has it.
    registers: tuple[int, int] | None = None
    in_registers: Formula | None = None  # the thread's formula, if it is another
    has_tpu_kernel: bool = False
    searches: bool = False  # which takes a loop


class Change(NamedTuple):
    """Of the two parts, and of the root, where None marks a field that stays."""

    primal: Pair
    dual: Pair | None
    root: Any


@dataclass(frozen=True, eq=False, repr=False)
class Family:
    """Each routine is named after its task. Where one is None, shared code makes do."""

    name: str
    solve: Routine
    product: Routine | None  # with the Jacobian, which is symmetric
    options: tuple[str, ...] = ()  # those that select it; slopes select none
    # The two numbers of a row from which derivatives follow. With none, the projection
    # itself serves.
    root: type | None = None
    # For a root that moves with the point. It takes a formula's arguments, and then
    # `Operands` that hold the options' changes.
    change: Callable[..., Change] | None = None
    sorts: bool = False  # a short row needs no search, as its breakpoints can be sorted
    is_ordered: bool = False  # the order of z matters
    distance: Routine | None = None
    contains: Routine | None = None
    slope_product: Routine | None = None
    slope_pullback: Routine | None = None

    def __repr__(self) -> str:
        return self.name
