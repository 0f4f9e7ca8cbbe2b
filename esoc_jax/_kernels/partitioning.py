"""Lowers a row-wise kernel so that each device runs it on its own rows.

Left alone, XLA gathers a sharded batch around a custom call, and reduces a loop's
condition over all devices.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.experimental.custom_partitioning import custom_partitioning
from jax.interpreters import mlir
from jax.sharding import NamedSharding, PartitionSpec

from .._alignment import explicit_mesh

Kernel = Callable[..., list[Array]]


def lower_per_device(kernel: Kernel, opaque: bool, ctx: Any, values: Any) -> Any:
    """`opaque` says that XLA could not split the kernel well by itself."""
    if mesh := explicit_mesh(ctx.avals_in):
        kernel = jax.shard_map(
            kernel,
            mesh=mesh,
            in_specs=tuple(each.sharding.spec for each in ctx.avals_in),
            out_specs=[each.sharding.spec for each in ctx.avals_out],
            axis_names=set(mesh.explicit_axes),
            check_vma=False,
        )
    elif opaque and (axis_context := _automatic_context(ctx.module_context)):
        kernel = _split_by_rows(kernel, ctx.avals_in, ctx.avals_out)
        module_context = ctx.module_context.replace(axis_context=axis_context)
        ctx = ctx.replace(module_context=module_context)
    return mlir.lower_fun(kernel)(ctx, *values)


def _automatic_context(module_context: Any) -> Any:
    """The context for `custom_partitioning`, if XLA is to choose the shardings."""
    context = module_context.axis_context
    if (
        not isinstance(context, mlir.ShardingContext)
        or context.num_devices == 1
        or context.abstract_mesh is None
        or module_context.backend is None
        or module_context.lowering_parameters.for_export  # it calls back into Python
    ):
        return None
    # JAX hands the devices only to its own primitives. They serve here just to turn
    # XLA's tilings into partition specs, for which any of the right number will do.
    devices = tuple(module_context.backend.devices()[: context.num_devices])
    if len(devices) < context.num_devices:
        return None
    return dataclasses.replace(context, device_assignment=devices)


def _split_by_rows(
    kernel: Kernel, inputs: Sequence[Any], outputs: Sequence[Any]
) -> Any:
    rank = inputs[0].ndim

    def partition(mesh: Any, operands: Any, results: Any) -> Any:
        batch = tuple(results[0].sharding.spec)[: rank - 1]

        def by_rows(array: Any) -> NamedSharding:
            return NamedSharding(mesh, PartitionSpec(*batch[: array.ndim - 1]))

        return mesh, kernel, list(map(by_rows, results)), tuple(map(by_rows, operands))

    # Batch axes are shared. Each last axis is a factor of its own, and stays whole.
    terms = [
        " ".join([*(f"b{axis}" for axis in range(each.ndim - 1)), f"row{i}"])
        for i, each in enumerate((*inputs, *outputs))
    ]
    split = custom_partitioning(kernel)
    split.def_partition(
        partition,
        sharding_rule=(
            f"{', '.join(terms[: len(inputs)])} -> {', '.join(terms[len(inputs) :])}"
        ),
        need_replication_factors=tuple(f"row{i}" for i in range(len(terms))),
    )
    return split
