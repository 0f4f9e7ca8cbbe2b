"""Lowers a GPU kernel for the program's own device if it can, and another if it cannot.

A partitioner may lower a device's kernel long after the call's own rule has returned. So
the attempt is a primitive, which is lowered wherever the kernel would have been.
"""

from collections.abc import Callable, Sequence

import jax
from jax import Array
from jax.core import AbstractValue
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.interpreters import mlir

from . import context
from .partitioning import Kernel

Report = Callable[[Exception], None]

_attempt_p = Primitive("esoc_attempt")
_attempt_p.multiple_results = True


def attempt(
    kernel: Kernel,
    device: jax.Device | None,
    fallback: Kernel | None,
    report: Report,
    *arrays: Array,
) -> list[Array]:
    """With no fallback, a failure is raised."""
    return _attempt_p.bind(
        *arrays, kernel=kernel, device=device, fallback=fallback, report=report
    )


@_attempt_p.def_abstract_eval
def _result_types(
    *types: AbstractValue, kernel: Kernel, fallback: Kernel | None, **_: object
) -> Sequence[AbstractValue]:
    return jax.make_jaxpr(fallback or kernel)(*types).out_avals


def _lower(
    ctx: context.Context,
    *values: ir.Value,
    kernel: Kernel,
    device: jax.Device | None,
    fallback: Kernel | None,
    report: Report,
) -> Sequence[ir.Value]:
    earlier = set(context.functions(ctx))
    try:
        # Mosaic GPU writes code for JAX's default device, or for Hopper if that is a CPU.
        with jax.default_device(device or jax.default_device.value):
            return mlir.lower_fun(kernel)(ctx, *values)
    except Exception as error:
        if fallback is None:
            raise
        report(error)
    for function in context.functions(ctx):
        if function not in earlier and not _is_finished(function):
            context.forget_function(ctx, function)
    return mlir.lower_fun(fallback)(ctx, *values)


def _is_finished(function: ir.OpView) -> bool:
    blocks = function.regions[0].blocks
    return any(each.name == "func.return" for block in blocks for each in block.operations)


mlir.register_lowering(_attempt_p, _lower)
