"""The library's cones as plain numbers, for the solvers that run outside JAX."""

import enum
from typing import TypeAlias

import numpy as np

from .._base.shapes import Int


class BlockKind(enum.IntEnum):
    """As Kind in conic_task.h. A cone and its dual differ in the last bit."""

    ZERO = 0
    FREE = 1
    EXTENDED = 2
    EXTENDED_DUAL = 3
    MONOTONE = 4
    MONOTONE_DUAL = 5
    NONNEGATIVE = 6


# The kind, p and q of each factor, in order.
Blocks: TypeAlias = Int[np.ndarray, "factors 3"]


def one_block(kind: BlockKind, p: int, q: int = 0) -> Blocks:
    return np.array([[kind, p, q]], np.int32)


def dual_blocks(blocks: Blocks) -> Blocks:
    dual = blocks.copy()
    dual[:, 0] ^= blocks[:, 0] != BlockKind.NONNEGATIVE
    return dual
