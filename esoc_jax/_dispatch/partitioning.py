"""Lowers a row-wise kernel so that each device runs it on its own rows.

Left alone, XLA gathers a sharded batch around a custom call, and reduces a loop's
condition over all devices.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.core import ShapedArray
from jax.experimental.custom_partitioning import custom_partitioning
from jax.extend.mlir import ir
from jax.interpreters import mlir
from jax.sharding import ManualAxisType, Mesh, NamedSharding, PartitionSpec

from .._arguments.alignment import explicit_mesh
from . import context

Kernel = Callable[..., list[Array]]
_PARTITIONED_BY_CALLBACK = ("cpu", "cuda")  # a TPU's compiler cannot call into Python


def axes_left_to_xla(platform: str | None, ctx: context.Context) -> tuple[int, ...]:
    """The sizes of the mesh axes along which we cannot hand each device its own rows."""
    types: Any = ctx.avals_in
    for mesh in (each.sharding.mesh for each in types):
        if mesh.explicit_axes or mesh.manual_axes:
            return tuple(mesh.shape[name] for name in mesh.auto_axes)
    count = context.device_count(ctx)
    if platform in _PARTITIONED_BY_CALLBACK and context.for_custom_partitioning(ctx, types):
        return ()
    return (count,) if count > 1 else ()


def lower_per_device(
    kernel: Kernel,
    opaque: bool,
    platform: str | None,
    ctx: context.Context,
    values: Sequence[ir.Value],
) -> Sequence[ir.Value]:
    """`opaque` says that XLA could not split the kernel well by itself."""
    # Under shard_map the types have been checked, and a kernel has no collective. So it
    # need not track which of its values vary over devices, as Pallas's interpreter cannot.
    inputs: Any = ctx.avals_in
    outputs: Any = ctx.avals_out
    inputs = [each.update(manual_axis_type=ManualAxisType()) for each in inputs]
    ctx = context.with_input_types(ctx, inputs)
    if mesh := explicit_mesh(inputs):
        kernel = jax.shard_map(
            kernel,
            mesh=mesh,
            in_specs=tuple(each.sharding.spec for each in inputs),
            out_specs=[each.sharding.spec for each in outputs],
            axis_names=set(mesh.explicit_axes),
            check_vma=False,
        )
    elif (
        opaque
        and platform in _PARTITIONED_BY_CALLBACK
        and (automatic := context.for_custom_partitioning(ctx, inputs))
    ):
        ctx, mesh_is_known = automatic
        kernel = _split_by_rows(kernel, inputs, outputs, mesh_is_known)
    return mlir.lower_fun(kernel)(ctx, *values)


def _by_rows(mesh: Mesh, array: Any) -> Any:
    """The array's sharding, with its rows made whole."""
    sharding, shape = array.sharding, array.shape
    if isinstance(sharding, NamedSharding):
        return NamedSharding(mesh, PartitionSpec(*sharding.spec[: len(shape) - 1]))
    if sharding.shard_shape(shape)[-1] == shape[-1]:
        return sharding
    return NamedSharding(mesh, PartitionSpec())


def _split_by_rows(
    kernel: Kernel,
    inputs: Sequence[ShapedArray],
    outputs: Sequence[ShapedArray],
    mesh_is_known: bool,
) -> Any:
    def partition(mesh: Mesh, operands: Any, results: Any) -> Any:
        rows = _by_rows(mesh, results[0])
        shared = NamedSharding(mesh, PartitionSpec())
        placed = tuple(rows if a.ndim == operands[0].ndim else shared for a in operands)
        return mesh, kernel, [rows] * len(results), placed

    def infer(mesh: Mesh, operands: Any, results: Any) -> Any:
        """For the GSPMD partitioner, which does not read the rule below."""
        return [_by_rows(mesh, operands[0])] * len(results)

    # Batch axes are shared. Each last axis is a factor of its own, and stays whole.
    terms = [
        " ".join([*(f"b{axis}" for axis in range(each.ndim - 1)), f"row{i}"])
        for i, each in enumerate((*inputs, *outputs))
    ]
    split = custom_partitioning(kernel)
    split.def_partition(
        partition,
        infer_sharding_from_operands=infer,
        decode_shardings=mesh_is_known,
        sharding_rule=(
            f"{', '.join(terms[: len(inputs)])} -> {', '.join(terms[len(inputs) :])}"
        ),
        need_replication_factors=tuple(f"row{i}" for i in range(len(terms))),
    )
    return split
