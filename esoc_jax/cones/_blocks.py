"""The library's cones as plain numbers, for the solvers that run outside JAX."""

from typing import TypeAlias

import numpy as np

from .._algorithms.products.table import BlockKind
from .._base.shapes import Int

# The kind, p and q of each factor, in order.
Blocks: TypeAlias = Int[np.ndarray, "factors 3"]
MONOTONE_KINDS = BlockKind.MONOTONE, BlockKind.MONOTONE_DUAL


def one_block(kind: BlockKind, p: int, q: int = 0) -> Blocks:
    return np.array([[kind, p, q]], np.int32)


def dual_blocks(blocks: Blocks) -> Blocks:
    dual = blocks.copy()
    dual[:, 0] ^= blocks[:, 0] != BlockKind.NONNEGATIVE
    return dual
