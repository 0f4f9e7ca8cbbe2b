"""Lowers a row-wise kernel so that each device runs it on its own rows.

Left alone, XLA gathers a sharded batch around a custom call, and reduces a loop's
condition over all devices.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.experimental.custom_partitioning import custom_partitioning
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, ManualAxisType, NamedSharding, PartitionSpec

from .._alignment import explicit_mesh

Kernel = Callable[..., list[Array]]


def lower_per_device(kernel: Kernel, opaque: bool, ctx: Any, values: Any) -> Any:
    """`opaque` says that XLA could not split the kernel well by itself."""
    # Under shard_map the types have been checked, and a kernel has no collective. So it
    # need not track which of its values vary over devices, as Pallas's interpreter cannot.
    types = [each.update(manual_axis_type=ManualAxisType()) for each in ctx.avals_in]
    ctx = ctx.replace(avals_in=types)
    if mesh := explicit_mesh(types):
        kernel = jax.shard_map(
            kernel,
            mesh=mesh,
            in_specs=tuple(each.sharding.spec for each in types),
            out_specs=[each.sharding.spec for each in ctx.avals_out],
            axis_names=set(mesh.explicit_axes),
            check_vma=False,
        )
    elif opaque and (devices := _devices_to_split_over(ctx.module_context)):
        meshes = (each.sharding.mesh for each in types)
        mesh = next((mesh for mesh in meshes if mesh.size == len(devices)), None)
        kernel = _split_by_rows(kernel, types, ctx.avals_out, mesh is not None)
        context = mlir.ShardingContext(
            len(devices), devices, mesh or AbstractMesh((len(devices),), ("devices",))
        )
        ctx = ctx.replace(module_context=ctx.module_context.replace(axis_context=context))
    return mlir.lower_fun(kernel)(ctx, *values)


def _devices_to_split_over(module_context: Any) -> tuple[Any, ...]:
    """Devices for `custom_partitioning`, if XLA is to choose the shardings.

    JAX hands the real ones only to its own primitives. They serve just to describe XLA's
    tilings, which count devices by position, so any of the right number will do.
    """
    context = module_context.axis_context
    if (
        not isinstance(context, mlir.ShardingContext)
        or context.num_devices == 1
        or module_context.backend is None
        or module_context.lowering_parameters.for_export  # it calls back into Python
    ):
        return ()
    devices = tuple(module_context.backend.devices()[: context.num_devices])
    return devices if len(devices) == context.num_devices else ()


def _by_rows(mesh: Any, array: Any) -> Any:
    """The array's sharding, with its rows made whole."""
    sharding, shape = array.sharding, array.shape
    if isinstance(sharding, NamedSharding):
        return NamedSharding(mesh, PartitionSpec(*sharding.spec[: len(shape) - 1]))
    if sharding.shard_shape(shape)[-1] == shape[-1]:
        return sharding
    return NamedSharding(mesh, PartitionSpec())


def _split_by_rows(
    kernel: Kernel, inputs: Sequence[Any], outputs: Sequence[Any], mesh_is_known: bool
) -> Any:
    def partition(mesh: Any, operands: Any, results: Any) -> Any:
        rows = _by_rows(mesh, results[0])
        shared = NamedSharding(mesh, PartitionSpec())
        placed = tuple(rows if a.ndim == operands[0].ndim else shared for a in operands)
        return mesh, kernel, [rows] * len(results), placed

    # Batch axes are shared. Each last axis is a factor of its own, and stays whole.
    terms = [
        " ".join([*(f"b{axis}" for axis in range(each.ndim - 1)), f"row{i}"])
        for i, each in enumerate((*inputs, *outputs))
    ]
    split = custom_partitioning(kernel)
    split.def_partition(
        partition,
        decode_shardings=mesh_is_known,
        sharding_rule=(
            f"{', '.join(terms[: len(inputs)])} -> {', '.join(terms[len(inputs) :])}"
        ),
        need_replication_factors=tuple(f"row{i}" for i in range(len(terms))),
    )
    return split
