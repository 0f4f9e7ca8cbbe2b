"""The kernel's blocks under Mosaic GPU. One warpgroup holds a block in registers."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import pallas as pl
from jax.experimental.pallas import mosaic_gpu as plgpu

from ..._algorithms.operations import Operation, Results
from ..._algorithms.rows import ChipLayout, project_rows

_TILE_ROWS, _TILE_COLUMNS = 64, 8  # of the WGMMA register layout
_MAX_TILE_WIDTH = 320  # p + q; more would not fit in registers
_THREADS = 128


class _Registers(ChipLayout):
    """A tile of rows, or one long row. Mosaic GPU has no axes of length one to keep."""

    def sum(self, a: Array) -> Array:
        return jnp.sum(a, axis=-1)

    def max(self, a: Array) -> Array:
        return jnp.max(a, axis=-1)

    def spread(self, per_row: Array, like: Array) -> Array:
        return lax.broadcast_in_dim(per_row, like.shape, range(per_row.ndim))

    def largest(self, per_row: Array) -> Array:
        return jnp.max(per_row) if per_row.ndim else per_row


def project(
    operation: Operation,
    z: Array,
    w: Array,
    slopes: Array | None,
    interpret: Any = None,
) -> Results:
    types, structure = jax.tree.flatten(operation.result_types(map(jax.typeof, (z, w))))
    tiled = z.shape[1] + w.shape[1] <= _MAX_TILE_WIDTH
    block, unit = (_TILE_ROWS, _TILE_COLUMNS) if tiled else (1, _THREADS)
    rows = max(z.shape[0], block)

    def pad(a: Array, fill: float, rows: int) -> Array:
        padding = (0, rows - a.shape[0]), (0, -a.shape[1] % unit)
        return jnp.pad(a, padding, constant_values=fill)

    shared = slopes is not None and slopes.ndim == 1
    inputs = [pad(z, -jnp.inf if operation.negate else jnp.inf, rows), pad(w, 0, rows)]
    if slopes is not None:
        slopes = jnp.broadcast_to(slopes, (block if shared else z.shape[0], z.shape[1]))
        inputs.append(pad(slopes, 1, block if shared else rows))

    def block_at(start: Any) -> Any:
        return pl.ds(start, block) if tiled else start

    def kernel(*refs: Any) -> None:
        # The last block overlaps the one before, and writes the same numbers there.
        here = block_at(jnp.minimum(lax.axis_index("blocks") * block, rows - block))

        def load(ref: Any, at: Any) -> Array:
            if not tiled:
                return ref[at]
            return plgpu.load(ref.at[at], layout=plgpu.Layout.WGMMA, optimized=False)

        places = [here, here, block_at(0) if shared else here][: len(inputs)]
        z, w, *slopes = map(load, refs, places)
        results = jax.tree.leaves(project_rows(_Registers(), operation, z, w, *slopes))
        for ref, result in zip(refs[len(inputs) :], results, strict=True):
            # A tile's row of bfloat16 is half a memory sector, which `optimized` refuses.
            plgpu.store(ref.at[here], result.astype(ref.dtype), optimized=False)

    pairs = operation.has_primal + operation.has_dual
    shapes = [a.shape for a in inputs[:2]] * pairs + [(rows,)] * 2 * operation.active_set
    outputs = plgpu.kernel(
        kernel,
        out_type=[
            jax.ShapeDtypeStruct(shape, each.dtype)
            for shape, each in zip(shapes, types, strict=True)
        ],
        grid=(pl.cdiv(rows, block),),
        grid_names=("blocks",),
        compiler_params=plgpu.CompilerParams(
            lowering_semantics=plgpu.LoweringSemantics.Lane
        ),
        interpret=interpret,
    )(*inputs)
    return jax.tree.unflatten(
        structure,
        (
            a.reshape(rows, -1)[: each.shape[0], : each.shape[1]]
            for a, each in zip(outputs, types, strict=True)
        ),
    )
