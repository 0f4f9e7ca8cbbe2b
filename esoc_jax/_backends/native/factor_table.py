"""Lays out a product of cones for `factors.h`. `task.h` describes the three tables."""

import functools

import jax
import numpy as np

from ..._algorithms import Operands, Results
from ..._algorithms.products.table import FactorTable, OnFactors, alike
from ..slabs import Slabs
from .library import FACTORS_TARGET, TILE

BLOCK = 1 << 14  # numbers that stay in the cache while their factors take turns
_LEAST_ROWS = TILE // 2  # that are worth a tile of their own
# Then a block fits the first cache, but has a few tiles to share each factor's set-up.
_TILED_BLOCK, _FEW_TILES = 1 << 11, 4 * TILE
_WIDEST_TILED = 512  # section; the rows of a narrower one need not be copied together
_SIZES_AN_OCTAVE = 4  # of families, if a block has too few rows to fill a vector


@functools.lru_cache(maxsize=64)
def _layout(table: FactorTable, has_tiles: bool) -> tuple[int, dict[str, np.ndarray]]:
    """The rows of a block, and the tables."""
    room = _WIDEST_TILED if has_tiles else BLOCK
    table = table.in_pieces(room)
    block_rows, firsts = max(BLOCK // table.dim, 1), table.section_firsts(room)
    section_of = np.repeat(np.arange(len(firsts) - 1), np.diff(firsts))
    sizes = np.stack([table.p, table.q]) * table.is_extended
    if has_tiles:
        most = BLOCK // min(table.dim, room)
        block_rows = min(max(_TILED_BLOCK // table.dim, _FEW_TILES), most) // TILE * TILE
    else:
        sizes = np.ceil(_SIZES_AN_OCTAVE * np.log2(1 + sizes))
    members = alike(section_of, table.kinds, table.is_sloped, *sizes)
    order, counts = np.concatenate(members), np.array(list(map(len, members)))
    first_factors = np.cumsum(counts) - counts
    leaders = order[first_factors]
    largest = (np.maximum.reduceat(a[order], first_factors) for a in (table.p, table.q))
    edges = np.append(table.starts, table.dim)[firsts]
    families = np.bincount(section_of[leaders])
    tables = {
        "sections": (edges[:-1], np.diff(edges), np.cumsum(families) - families, families),
        "families": (
            table.kinds[leaders],
            table.is_sloped[leaders],
            *largest,
            first_factors,
            counts,
        ),
        "factors": [a[order] for a in (table.starts - edges[section_of], table.p, table.q)],
    }
    return block_rows, {
        k: np.stack(a, axis=1).astype(np.int32).ravel() for k, a in tables.items()
    }


def run_on_factors(operation: OnFactors, operands: Operands) -> Results:
    assert operation.routine.kernel_id is not None
    slabs = Slabs.of(operation, operands.point, reads_slabs=False)
    arrays = jax.tree.leaves(slabs.arrange(operands))
    rows = arrays[0].shape[0]
    has_tiles = not isinstance(rows, int) or rows >= _LEAST_ROWS
    block_rows, tables = _layout(operation.table, has_tiles)
    result = jax.ffi.ffi_call(
        FACTORS_TARGET, jax.ShapeDtypeStruct(arrays[0].shape, arrays[0].dtype)
    )(
        *arrays,
        operation=np.int64(operation.routine.kernel_id),
        block_rows=np.int64(block_rows),
        largest_block=np.int64(BLOCK),
        **tables,
    )
    return slabs.restore(Results(primal=(result,)))
