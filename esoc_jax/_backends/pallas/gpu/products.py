"""One launch for a product of cones, whatever the count and the sizes of its factors.

A block copies its tile to shared memory. Its teams then take the factors, family by
family, and each writes its result over the point. Last, the block copies the tile out.
Barriers part those three steps. In the second, each entry belongs to one thread.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import scf

from ...._algorithms import Operands, Results
from ...._algorithms.products.table import OnFactors, take
from . import ptx
from .families import FamilyCode, Held, Tile
from .launch import Thread, launch
from .lookup import Lookup
from .plan import WARP, ceil_div
from .ptx import Integer
from .staging import SECTOR, Copy, staging_bytes
from .team import Team
from .tiles import Tiling, swizzle_of, tiling_of


def _for_each(
    first: Integer, end: Integer, step: int, body: Callable[[Integer], None]
) -> None:
    loop = scf.ForOp(first.value, end.value, Integer.of(step).value)  # type: ignore  # stale stub
    with ir.InsertionPoint(loop.body):
        body(Integer(loop.induction_variable))
        scf.yield_([])


def _slopes_by_family(tiling: Tiling, slopes: Array | None) -> list[Array]:
    """Those beside x alone. XLA cancels these slices against what laid the slopes out."""

    def of(members: np.ndarray) -> Array:
        assert slopes is not None
        p, index, _ = tiling.table.padded_entries(members)
        return take(slopes, index)[..., :p].reshape(*slopes.shape[:-1], -1)

    return [of(a.members) if a.is_sloped else jnp.zeros(0, "f4") for a in tiling.families]


class _Kernel:
    def __init__(self, tiling: Tiling, operands: Operands) -> None:
        given = {  # in the order of Padded
            "point": operands.point[0],
            "weights": operands.weights,
            "tangent": operands.tangent and operands.tangent[0],
        }
        self.tiling, self.lookup = tiling, Lookup()
        self.staged = {name: a for name, a in given.items() if a is not None}
        self.rows = len(operands.point[0])
        self.start, self.width = map(self.lookup.column, (tiling.starts, tiling.widths))
        slopes = _slopes_by_family(tiling, operands.slopes)
        firsts = np.cumsum([0, *(a.shape[-1] for a in slopes)]).tolist()
        self.slopes = jnp.concatenate([a for a in slopes if a.size] or slopes, axis=-1)
        self.codes = [
            FamilyCode(family, list(self.staged), self.lookup, first)
            for family, first in zip(tiling.families, firsts[:-1], strict=True)
        ]
        sizes = (staging_bytes(self._most_bytes(a)) for a in self.staged.values())
        *self.offsets, self.staged_bytes = np.cumsum([0, *sizes]).tolist()

    def _most_bytes(self, a: Array) -> int:
        rows = self.tiling.rows if a.ndim > 1 else 1
        return rows * int(self.tiling.widths.max()) * a.dtype.itemsize

    def _tile(self, thread: Thread) -> Tile:
        tiling, sections = self.tiling, len(self.tiling.starts)
        lookup = thread.inputs[-1] if self.lookup.array().size else None
        section = thread.block % sections
        first_row = (thread.block // sections).wide() * tiling.rows
        rows = (Integer.of(self.rows, 64) - first_row).at_most(tiling.rows).narrow()
        start, width = self.start.at(lookup, section), self.width.at(lookup, section)

        def held(a: Array, address: Integer, offset: int | None = None) -> Held:
            """It is staged if it has an offset in shared memory."""
            size, step = a.dtype.itemsize, a.shape[-1] * (a.ndim > 1)
            if offset is None:
                return Held(a.dtype, step, address + first_row * (step * size), None)
            first = (first_row * step + start.wide()) * size
            lead = (first % SECTOR).narrow()
            copy = Copy(
                thread.number,
                tiling.threads,
                address + first - lead.wide(),
                thread.shared + offset,
                lead,
                length=((rows - 1) * step + width) * size,
                longest=self._most_bytes(a),
                size=size,
                swizzle=swizzle_of(tiling, size),
            )
            return Held(a.dtype, step, address + first, copy)

        arrays = map(held, self.staged.values(), thread.inputs, self.offsets)
        return Tile(
            lookup,
            section,
            rows,
            dict(zip(self.staged, arrays, strict=True)),
            held(self.slopes, thread.inputs[len(self.staged)])
            if self.slopes.size
            else None,
            held(self.staged["point"], thread.outputs[0], self.offsets[0]),
        )

    def emit(self, thread: Thread) -> None:
        tile, threads, busy = self._tile(thread), self.tiling.threads, 0
        for copy in filter(None, (each.copy for each in tile.arrays.values())):
            copy.stage(copy.fetch())
        ptx.barrier()
        for code in self.codes:
            size = code.family.team
            team = Team(size, thread.number, thread.shared + self.staged_bytes)
            # Each family starts at the warp where the last one ended, so that all work.
            first = (thread.number + -busy % threads) % threads // size
            _for_each(
                first, code.items(tile), threads // size, partial(code.solve, team, tile)
            )
            busy += ceil_div(self.tiling.rows * code.most * size, WARP) * WARP
        ptx.barrier()
        assert tile.result.copy is not None
        tile.result.copy.flush()


def run_on_factors(operation: OnFactors, operands: Operands, types: Results) -> Results:
    """The arrays have the shape (rows, dim). Slopes and weights may be vectors."""
    assert operation.routine.registers is not None
    tiling = tiling_of(operation.table, max(operation.routine.registers))
    kernel = _Kernel(tiling, operands)
    (result,) = launch(
        kernel.emit,
        [*kernel.staged.values(), kernel.slopes, jnp.asarray(kernel.lookup.array())],
        types.primal,
        blocks=ceil_div(kernel.rows, tiling.rows) * len(tiling.starts),
        threads=tiling.threads,
        shared_bytes=kernel.staged_bytes + Team.SCRATCH_BYTES,
    )
    return Results(primal=(result,))
