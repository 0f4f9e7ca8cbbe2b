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
    batch_axes: Sequence[tuple[int, ...]] | None = None,
) -> Sequence[ir.Value]:
    """`opaque` says that XLA could not split the kernel well by itself.

    `batch_axes` lists, for each operand, which of the results' leading axes it begins with.
    By default those are all but its last.
    """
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
        batch_axes = batch_axes or [tuple(range(each.ndim - 1)) for each in inputs]
        kernel = _split_by_rows(kernel, inputs, outputs, batch_axes, mesh_is_known)
    return mlir.lower_fun(kernel)(ctx, *values)


def _along(mesh: Mesh, array: Any, axes: tuple[int, ...], wanted: tuple[int, ...]) -> Any:
    """How `array`, which begins with these batch axes, is split along the wanted ones."""
    sharding, shape = array.sharding, array.shape
    if isinstance(sharding, NamedSharding):
        names = dict(zip(axes, sharding.spec, strict=False))
        return NamedSharding(mesh, PartitionSpec(*map(names.get, wanted)))
    if wanted == axes and sharding.shard_shape(shape)[len(axes) :] == shape[len(axes) :]:
        return sharding
    return NamedSharding(mesh, PartitionSpec())


def _split_by_rows(
    kernel: Kernel,
    inputs: Sequence[ShapedArray],
    outputs: Sequence[ShapedArray],
    batch_axes: Sequence[tuple[int, ...]],
    mesh_is_known: bool,
) -> Any:
    every = tuple(sorted(set().union(*batch_axes)))

    def partition(mesh: Mesh, operands: Any, results: Any) -> Any:
        placed = tuple(_along(mesh, results[0], every, axes) for axes in batch_axes)
        return mesh, kernel, [_along(mesh, results[0], every, every)] * len(results), placed

    def infer(mesh: Mesh, operands: Any, results: Any) -> Any:
        """For the GSPMD partitioner, which does not read the rule below."""
        i = batch_axes.index(max(batch_axes, key=len))
        return [_along(mesh, operands[i], batch_axes[i], every)] * len(results)

    # Batch axes are shared. Each other axis is a factor of its own, and stays whole.
    terms, whole = [], []
    arrays = zip((*inputs, *outputs), (*batch_axes, *[every] * len(outputs)), strict=True)
    for i, (array, axes) in enumerate(arrays):
        own = [f"own{i}_{axis}" for axis in range(len(axes), array.ndim)]
        terms.append(" ".join([*(f"b{axis}" for axis in axes), *own]))
        whole += own
    split = custom_partitioning(kernel)
    split.def_partition(
        partition,
        infer_sharding_from_operands=infer,
        decode_shardings=mesh_is_known,
        sharding_rule=(
            f"{', '.join(terms[: len(inputs)])} -> {', '.join(terms[len(inputs) :])}"
        ),
        need_replication_factors=tuple(whole),
    )
    return split
