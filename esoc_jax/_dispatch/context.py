"""Every read of the fields of JAX's lowering context that JAX does not document.

No public API tells a lowering rule these things. Each function has an answer for a JAX
that has moved the field: it warns once, costs speed or sharding, and changes no result.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jax.core import ShapedArray
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func, stablehlo
from jax.interpreters import mlir
from jax.sharding import AbstractMesh

from .._base.moved import warn_moved

Context = mlir.LoweringRuleContext
_MOVED = (AttributeError, TypeError)


def may_be_exporting(ctx: Context) -> bool:
    """An exported program may run where this library is not installed."""
    try:
        return bool(ctx.module_context.lowering_parameters.for_export)
    except _MOVED:
        warn_moved(
            "lowering_parameters.for_export",
            "every call takes implementation='xla' unless it names another",
        )
        return True


def has_symbolic_sizes(ctx: Context) -> bool:
    try:
        return bool(ctx.dim_var_values)
    except _MOVED:
        warn_moved("dim_var_values", "XLA folds no constant into a projection")
        return True


def attached_devices(ctx: Context, platform: str) -> Sequence[jax.Device]:
    """This process's devices, if the program is for them and not for a mere description."""
    if may_be_exporting(ctx):
        return ()
    try:
        devices = jax.local_devices(backend=platform)
    except RuntimeError:  # there is no such platform here
        return ()
    try:
        return devices if ctx.module_context.backend is devices[0].client else ()
    except _MOVED:
        warn_moved("module_context.backend", "GPUs take implementation='xla'")
        return ()


def target_gpus(ctx: Context) -> Sequence[jax.Device]:
    """Those that a program is compiled for, real or described. An export has none."""
    try:
        backend: Any = ctx.module_context.backend
    except _MOVED:
        warn_moved("module_context.backend", "GPUs take implementation='xla'")
        return ()
    devices = () if backend is None else backend.devices()
    return [each for each in devices if each.platform in ("gpu", "cuda")]


def device_count(ctx: Context) -> int:
    """How many devices the whole program is for."""
    try:
        axes: Any = ctx.module_context.axis_context
        is_manual = isinstance(axes, mlir.SPMDAxisContext)
        return axes.mesh.size if is_manual else axes.num_devices
    except _MOVED:
        warn_moved(
            "axis_context.num_devices", "programs are compiled as if for every device"
        )
        return jax.device_count()


def functions(ctx: Context) -> list[ir.OpView]:
    """Those of the module that is being built."""
    try:
        return [a for a in ctx.module_context.module.body if isinstance(a, func.FuncOp)]
    except _MOVED:
        warn_moved(
            "module_context.module",
            "a GPU kernel that fails to lower may fail its whole program",
        )
        return []


def forget_function(ctx: Context, function: ir.OpView) -> None:
    try:
        ctx.module_context.symbol_table.erase(function)
    except _MOVED:
        warn_moved(
            "module_context.symbol_table",
            "a failed GPU kernel leaves its name in the program",
        )
        function.detach_from_parent()


def for_custom_partitioning(
    ctx: Context, types: Sequence[ShapedArray]
) -> tuple[Context, bool] | None:
    """If XLA is to choose the shardings, a context in which `custom_partitioning` works.

    JAX hands the real devices only to its own primitives. They serve just to describe
    XLA's tilings, which count devices by position, so any of the right number will do.
    Also returns whether the mesh is known.
    """
    try:
        module: Any = ctx.module_context
        if not isinstance(module.axis_context, mlir.ShardingContext):
            return None
        count = module.axis_context.num_devices
        if count == 1 or may_be_exporting(ctx):  # partitioning calls back into Python
            return None
        devices = () if module.backend is None else tuple(module.backend.devices()[:count])
        if len(devices) < count:
            return None
        meshes = (each.sharding.mesh for each in types)
        mesh: Any = next((mesh for mesh in meshes if mesh.size == count), None)
        axes = mlir.ShardingContext(
            count, devices, mesh or AbstractMesh((count,), ("devices",))
        )
        return ctx.replace(module_context=module.replace(axis_context=axes)), bool(mesh)
    except _MOVED:
        warn_moved(
            "module_context.axis_context",
            "sharded batches take a slower search, or are gathered",
        )
        return None


def with_input_types(ctx: Context, types: Sequence[ShapedArray]) -> Context:
    try:
        return ctx.replace(avals_in=types)
    except _MOVED:
        warn_moved("LoweringRuleContext.replace", "kernels may not lower under shard_map")
        return ctx


def with_sizes_in_default_type(ctx: Context) -> Context:
    """For a rule that turns 64-bit types on: symbolic sizes came in as 32-bit integers."""
    integer = ir.IntegerType.get_signless(64 if jax.enable_x64.value else 32)
    scalar = ir.RankedTensorType.get((), integer)
    try:
        if all(each.type == scalar for each in ctx.dim_var_values):
            return ctx
        return ctx.replace(
            dim_var_values=[stablehlo.convert(scalar, each) for each in ctx.dim_var_values],
            # What was lowered before expects the old type.
            module_context=ctx.module_context.replace(lowering_cache={}),
        )
    except _MOVED:
        warn_moved("dim_var_values", "float64 may not export with a symbolic batch")
        return ctx
