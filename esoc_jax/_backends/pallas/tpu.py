"""The kernel's blocks on TPU, and in the interpreter."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental import pallas as pl
from jax.experimental.pallas import tpu as pltpu

from ..._algorithms import Operands, Operation, Point, Results
from ..._algorithms.layout import Layout
from ..._base.numerics import widen
from ..._base.shapes import Pair, PerRow, PerW, PerZ, Scalar
from ..slabs import Slabs

_LANES, _SUBLANES = 128, 16  # of a tile of bfloat16
_BLOCK_SIZE = 1 << 17  # entries of z and w together
_MAX_BLOCK_ROWS = 2048
_MAX_SLAB_WIDTH = 1024  # a block of 128 such rows fits on every chip
_SMALLEST_VMEM = 16 << 20
_WORKING_COPIES = 6  # of a block, which the compiler may keep in VMEM


@dataclass(frozen=True)
class _Block(Layout):
    axis: int  # along which a row lies

    def unrolls(self, a: Array) -> bool:
        return a.shape[self.axis] == 1  # one constraint has a closed form

    def parts(self, a: Array) -> list[Array]:
        return [a]

    def sum(self, a: Array) -> PerRow:
        # Halving keeps the error of a long row small in whatever order lanes are added.
        while a.shape[self.axis] % (2 * _LANES) == 0:
            a = jnp.add(*jnp.split(a, 2, self.axis))
        return jnp.sum(a, axis=self.axis, keepdims=True)

    def max(self, a: Array) -> PerRow:
        return jnp.max(a, axis=self.axis, keepdims=True)

    def largest(self, per_row: PerRow) -> Scalar:
        return jnp.max(per_row)


def _vmem_bytes() -> int:
    """Three quarters of what the chip has, or else the smallest chip."""
    try:
        return pltpu.get_tpu_info().vmem_capacity_bytes // 4 * 3
    except ValueError:  # JAX does not know which chip the program is for
        return _SMALLEST_VMEM // 4 * 3


class _Blocking(NamedTuple):
    rows: int
    turns_below: float  # the width under which a block holds its rows across the lanes

    def is_turned(self, width: int) -> bool:
        """XLA stores a narrow array with its rows across the lanes. So may the kernel."""
        return width < self.turns_below


def _blocking(rows: int, widths: list[int], vmem_bytes: int, is_slab: bool) -> _Blocking:
    """`widths` are those of z, w, and every other array. Each has two buffers."""
    p, q = widths[:2]
    held = 2 * widths + _WORKING_COPIES * [p, q]
    for unit in (_LANES, _SUBLANES)[min(widths) >= _LANES and not is_slab :]:
        blocking = _Blocking(unit, math.inf if is_slab else _LANES * (unit == _LANES))
        tiles = ((k, _SUBLANES if blocking.is_turned(k) else _LANES) for k in held)
        row_bytes = 4 * sum(pl.cdiv(width, tile) * tile for width, tile in tiles)
        if unit * row_bytes <= vmem_bytes:
            wanted = min(_BLOCK_SIZE // (p + q), _MAX_BLOCK_ROWS, vmem_bytes // row_bytes)
            return blocking._replace(rows=min(max(wanted // unit, 1) * unit, rows))
    if rows * row_bytes <= vmem_bytes:
        return blocking._replace(rows=rows)
    raise ValueError(
        f"implementation='pallas' needs {unit * row_bytes >> 20} MiB of VMEM for this "
        f"operation with p = {p} and q = {q}, but this chip can spare {vmem_bytes >> 20}. "
        "Pass implementation=None or 'xla'."
    )


def reads_slabs(operation: Operation, operands: Operands) -> bool:
    """Whether rows that lie side by side in memory are best left across the lanes."""
    point = operands.point
    inner = Slabs.of(operation, point).inner
    return inner >= _LANES // 4 and operation.p + operation.q(point) <= _MAX_SLAB_WIDTH


def run(operation: Operation, operands: Operands, interpret: bool) -> Results:
    """The arrays have the shape (rows, width), or (outer, width, inner)."""
    point, p = operands.point, operation.p
    z, w = point if len(point) == 2 else jnp.split(point[0], [p], axis=1)
    q, dtype = w.shape[1], z.dtype
    if q == 0:
        w = jnp.zeros_like(z[:, :1])
    if dtype == jnp.float16 and not interpret:  # the chip cannot load it
        z, w = widen(z), widen(w)

    def as_point(pair: Pair) -> Point:
        parts = pair[0].astype(dtype), pair[1][:, :q].astype(dtype)
        return parts if len(point) == 2 else (jnp.concatenate(parts, axis=1),)

    primal, dual, residuals, value = _project(operation, z, w, operands.slopes, interpret)
    return Results(
        primal and as_point(primal),
        dual and as_point(dual),
        as_point(residuals) if operation.has_gradient else residuals,
        None if value is None else value.astype(dtype),
    )


def _project(
    operation: Operation, z: PerZ, w: PerW, slopes: PerZ | None, interpret: bool
) -> Results:
    is_slab, p = z.ndim == 3, operation.p
    outer, rows = (len(z), z.shape[2]) if is_slab else (1, len(z))
    inputs = [z, w] if slopes is None else [z, w, slopes]
    one_row = (jax.typeof(a[:1, :, 0] if is_slab else a[:1]) for a in (z, w))
    types, structure = jax.tree.flatten(operation.result_types(one_row))
    widths = [
        z.shape[1],
        w.shape[1],
        *[p] * (slopes is not None),
        *(a.shape[1] for a in types),
    ]
    vmem_bytes = 8 * _SMALLEST_VMEM if interpret else _vmem_bytes()
    blocking = _blocking(rows, widths, vmem_bytes, is_slab)
    is_turned, layout = blocking.is_turned, _Block(axis=0 if blocking.is_turned(p) else 1)

    def spec(width: int, shared: bool = False) -> pl.BlockSpec:
        if is_slab and not shared:
            return pl.BlockSpec((None, width, blocking.rows), lambda k, i: (k, 0, i))
        if is_turned(width):
            return pl.BlockSpec(
                (width, blocking.rows), lambda _, i: (0, 0 if shared else i)
            )
        return pl.BlockSpec((blocking.rows, width), lambda _, i: (0 if shared else i, 0))

    def stored_shape(width: int) -> tuple[int, ...]:
        if is_slab:
            return outer, width, rows
        return (width, rows) if is_turned(width) else (rows, width)

    def turn(a: Array, width: int) -> Array:
        """Between an array's own orientation and the layout's."""
        return a if is_turned(width) == is_turned(p) else a.T

    def as_stored(a: Array, width: int) -> Array:
        """Between (rows, width) and the orientation in which XLA stores that."""
        return a.T if a.ndim == 2 and is_turned(width) else a

    def kernel(*refs: Any) -> None:
        count = len(inputs)
        z, w, *slopes = (turn(widen(refs[i][...]), widths[i]) for i in range(count))
        results = operation.routine.formula(layout, operation, Operands((z, w), *slopes))
        for i, result in enumerate(jax.tree.leaves(results), count):
            refs[i][...] = turn(result, widths[i]).astype(refs[i].dtype)

    in_specs = [spec(k, shared=a.ndim == 1) for a, k in zip(inputs, widths, strict=False)]
    inputs = [a if a.ndim > 1 else jnp.broadcast_to(a, (blocking.rows, p)) for a in inputs]
    outputs = pl.pallas_call(
        kernel,
        out_shape=[
            jax.ShapeDtypeStruct(
                stored_shape(each.shape[1]),
                each.dtype,
                manual_axis_type=each.manual_axis_type,  # shard_map asks for one
            )
            for each in types
        ],
        grid=(outer, pl.cdiv(rows, blocking.rows)),
        in_specs=in_specs,
        out_specs=[spec(each.shape[1]) for each in types],
        compiler_params=pltpu.CompilerParams(
            dimension_semantics=("parallel", "parallel"), vmem_limit_bytes=vmem_bytes
        ),
        interpret=interpret,
        name="esoc_project",
    )(*map(as_stored, inputs, widths))
    return jax.tree.unflatten(structure, map(as_stored, outputs, widths[len(inputs) :]))
