"""Lowers one kernel if it can, and another if it cannot.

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
    kernel: Kernel, fallback: Kernel, report: Report, *arrays: Array
) -> list[Array]:
    return _attempt_p.bind(*arrays, kernel=kernel, fallback=fallback, report=report)


@_attempt_p.def_abstract_eval
def _result_types(
    *types: AbstractValue, fallback: Kernel, **_: object
) -> Sequence[AbstractValue]:
    return jax.make_jaxpr(fallback)(*types).out_avals


def _lower(
    ctx: context.Context,
    *values: ir.Value,
    kernel: Kernel,
    fallback: Kernel,
    report: Report,
) -> Sequence[ir.Value]:
    earlier = set(context.functions(ctx))
    try:
        return mlir.lower_fun(kernel)(ctx, *values)
    except Exception as error:
        report(error)
    for function in context.functions(ctx):
        if function not in earlier and not _is_finished(function):
            context.forget_function(ctx, function)
    return mlir.lower_fun(fallback)(ctx, *values)


def _is_finished(function: ir.OpView) -> bool:
    blocks = function.regions[0].blocks
    return any(each.name == "func.return" for block in blocks for each in block.operations)


mlir.register_lowering(_attempt_p, _lower)
