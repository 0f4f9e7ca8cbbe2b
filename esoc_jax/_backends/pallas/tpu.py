"""The kernel's blocks on TPU, and in the interpreter."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental import pallas as pl
from jax.experimental.pallas import tpu as pltpu

from ..._algorithms.operations import Operation, Results
from ..._algorithms.rows import ChipLayout, project_rows
from ..._numerics import widen

_LANES = 128
_BLOCK_SIZE = 1 << 17  # entries of z and w together
_MAX_BLOCK_ROWS = 2048


@dataclass(frozen=True)
class _Block(ChipLayout):
    axis: int  # along which a row lies

    def unrolls(self, a: Array) -> bool:
        return a.shape[self.axis] == 1  # one constraint has a closed form

    def parts(self, a: Array) -> list[Array]:
        return [a]

    def sum(self, a: Array) -> Array:
        # Halving keeps the error of a long row small in whatever order lanes are added.
        while a.shape[self.axis] % (2 * _LANES) == 0:
            a = jnp.add(*jnp.split(a, 2, self.axis))
        return jnp.sum(a, axis=self.axis, keepdims=True)

    def max(self, a: Array) -> Array:
        return jnp.max(a, axis=self.axis, keepdims=True)

    def largest(self, per_row: Array) -> Array:
        return jnp.max(per_row)


def project(
    operation: Operation, z: Array, w: Array, slopes: Array | None, interpret: bool
) -> Results:
    """XLA stores a narrow array with its rows across the lanes, and so does the kernel."""
    (rows, p), q = z.shape, w.shape[1]
    if z.dtype == jnp.float16 and not interpret:  # the chip cannot load it
        z, w = widen(z), widen(w)
    fit = min(_BLOCK_SIZE // (p + q), _MAX_BLOCK_ROWS)
    unit = _LANES if min(p, q) < _LANES or operation.active_set else 16
    block = min(max(fit // unit, 1) * unit, rows)
    layout = _Block(axis=0 if p < _LANES else 1)

    def is_narrow(width: int) -> bool:
        return width < _LANES

    def spec(width: int, shared: bool = False) -> pl.BlockSpec:
        if is_narrow(width):
            return pl.BlockSpec((width, block), lambda i: (0, 0 if shared else i))
        return pl.BlockSpec((block, width), lambda i: (0 if shared else i, 0))

    def turn(a: Array, width: int) -> Array:
        """Between an array's own orientation and the layout's."""
        return a if is_narrow(width) == is_narrow(p) else a.T

    inputs, in_specs = [z, w], [spec(p), spec(q)]
    if slopes is not None:
        shared = slopes.ndim == 1
        inputs.append(jnp.broadcast_to(slopes, (block, p)) if shared else slopes)
        in_specs.append(spec(p, shared))
    types, structure = jax.tree.flatten(operation.result_types(map(jax.typeof, (z, w))))
    widths = [a.shape[1] for a in (*inputs, *types)]

    def kernel(*refs: Any) -> None:
        count = len(inputs)
        z, w, *slopes = (turn(widen(refs[i][...]), widths[i]) for i in range(count))
        results = project_rows(layout, operation, z, w, *slopes)
        for i, result in enumerate(jax.tree.leaves(results), count):
            refs[i][...] = turn(result, widths[i]).astype(refs[i].dtype)

    outputs = pl.pallas_call(
        kernel,
        out_shape=[
            jax.ShapeDtypeStruct(
                each.shape[::-1] if is_narrow(each.shape[1]) else each.shape,
                each.dtype,
                manual_axis_type=each.manual_axis_type,  # shard_map asks for one
            )
            for each in types
        ],
        grid=(pl.cdiv(rows, block),),
        in_specs=in_specs,
        out_specs=[spec(each.shape[1]) for each in types],
        compiler_params=pltpu.CompilerParams(
            dimension_semantics=("parallel",), vmem_limit_bytes=64 << 20
        ),
        interpret=interpret,
        name="esoc_project",
    )(*(a.T if is_narrow(a.shape[1]) else a for a in inputs))
    return jax.tree.unflatten(
        structure,
        (
            a.T if is_narrow(each.shape[1]) else a
            for a, each in zip(outputs, types, strict=True)
        ),
    )
