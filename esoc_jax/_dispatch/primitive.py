"""One primitive for every kernel: its types, batching, linearity and lowering."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.interpreters import ad, batching, mlir
from jax.tree_util import PyTreeDef

from .._algorithms.operation import TRANSPOSES, Operands, Operation, Results, RowFunction
from .._arguments.alignment import align
from .._backends import pallas, xla
from .._base.settings import for_kernels, precision_of
from . import context, probe
from .attempt import attempt
from .choice import Choice, check_size, choose
from .partitioning import lower_per_device

rowwise_p = Primitive("esoc")
rowwise_p.multiple_results = True


def run(operation: Operation | RowFunction, operands: Operands) -> Any:
    """Applies an operation to every row. Only the linear tasks are differentiable."""
    operands = operands.with_rows(align)
    check_size(operation, operands)
    leaves, structure = jax.tree.flatten(operands)
    results = rowwise_p.bind(*leaves, operation=operation, structure=structure)
    result_types = operation.result_types(map(jax.typeof, operands.point))
    return jax.tree.unflatten(jax.tree.structure(result_types), results)


@partial(jax.jit, static_argnames=("operation", "structure"))
def _compiled(*leaves: Array, operation: Operation, structure: PyTreeDef) -> list[Array]:
    return rowwise_p.bind(*leaves, operation=operation, structure=structure)


@rowwise_p.def_impl
def _evaluate(*leaves: Array, **params: Any) -> list[Array]:
    with jax.disable_jit(False), precision_of(leaves):
        return _compiled(*leaves, **params)


@rowwise_p.def_abstract_eval
def _result_types(
    *types: ShapedArray, operation: Operation, structure: PyTreeDef
) -> list[ShapedArray]:
    return jax.tree.leaves(operation.result_types(structure.unflatten(types).point))


def _batch(
    leaves: Sequence[Array],
    axes: Sequence[int | None],
    *,
    operation: Operation | RowFunction,
    structure: PyTreeDef,
) -> tuple[list[Array], list[int]]:
    rank = leaves[0].ndim + (axes[0] is None)
    # A mapped axis that follows the row stays there, where the kernels read it as it lies.
    place = returned = 0
    follows_row = rank - 1 in structure.unflatten(axes).point
    if follows_row and isinstance(operation, Operation) and not operation.inner_axes:
        operation = replace(operation, inner_axes=1)
        place = rank - 2
        returned = rank - 1

    def placed(a: Array, axis: int | None) -> Array:
        if axis is None and a.ndim == 1:
            return a  # `run` broadcasts it, unless rows may share it
        a = a[None] if axis is None else jnp.moveaxis(a, axis, 0)
        return jnp.moveaxis(jnp.expand_dims(a, range(1, 1 + rank - a.ndim)), 0, place)

    with precision_of(leaves):
        operands = structure.unflatten(map(placed, leaves, axes))
        results = jax.tree.leaves(run(operation, operands))
    return [jnp.moveaxis(a, place, returned) for a in results], [returned] * len(results)


def _is_zero(tangent: object) -> bool:
    return isinstance(tangent, ad.Zero)


def _jvp(primals: Any, tangents: Any, *, operation: Operation, structure: PyTreeDef) -> Any:
    """Second derivatives: a linear task changes with its tangent and with its point."""
    if operation.task not in TRANSPOSES:
        raise NotImplementedError("Projections are differentiated by their custom_jvp.")
    at, change = structure.unflatten(primals), structure.unflatten(tangents)

    # The tangent's arrays come last among the operands.
    count = len(primals) - len(at.tangent)
    moving = [i for i in range(count) if not _is_zero(tangents[i])]

    def formula(*values: Array) -> Results:
        moved = dict(enumerate(primals)) | dict(zip(moving, values, strict=True))
        return xla.run(operation, None, structure.unflatten(moved.values()))

    terms = []
    with precision_of(primals):
        if not moving or not all(map(_is_zero, change.tangent)):
            tangent = tuple(map(ad.instantiate_zeros, change.tangent))
            terms.append(run(operation, at._replace(tangent=tangent)))
        if moving:
            start, move = ([each[i] for i in moving] for each in (primals, tangents))
            terms.append(jax.jvp(formula, start, move)[1])
        total = terms[0] if len(terms) == 1 else jax.tree.map(jnp.add, *terms)
        return jax.tree.leaves(run(operation, at)), jax.tree.leaves(total)


def _transpose(
    cotangents: Any, *leaves: Any, operation: Operation, structure: PyTreeDef
) -> Any:
    """The tangent's arrays come last among the operands."""
    at = structure.unflatten(leaves)
    with precision_of(at.point):
        tangent = tuple(map(ad.instantiate_zeros, cotangents))
        transposed = operation.linearized(TRANSPOSES[operation.task])
        images = jax.tree.leaves(run(transposed, at._replace(tangent=tangent)))
    return [None] * (len(leaves) - len(images)) + [
        image if ad.is_undefined_primal(leaf) else None
        for image, leaf in zip(images, at.tangent, strict=True)
    ]


def _lower(
    platform: str | None,
    ctx: context.Context,
    *values: ir.Value,
    operation: Operation,
    structure: PyTreeDef,
) -> Sequence[ir.Value]:
    types = structure.unflatten(ctx.avals_in)

    def flat_kernel(choice: Choice, *leaves: Array) -> list[Array]:
        if context.has_symbolic_sizes(ctx):
            # JAX 0.10 folds constants as it fills in the sizes, and makes NaN of a zero.
            leaves = lax.optimization_barrier(leaves)
        # The partitioner traces this later still, and perhaps on another thread.
        with for_kernels(leaves), jax.named_scope(f"esoc_{choice.name}"):
            return jax.tree.leaves(choice.kernel(structure.unflatten(leaves)))

    choice = choose(operation, types, platform, ctx)
    kernel = partial(flat_kernel, choice)
    if choice.name == "pallas" and platform == "cuda":
        device = next(filter(pallas.is_ampere_or_later, context.target_gpus(ctx)), None)
        fallback = choice.fallback and partial(flat_kernel, choice.fallback)
        report = partial(probe.withdraw, operation, types)
        kernel = partial(attempt, kernel, device, fallback, report)
    with precision_of(ctx.avals_in):
        ctx = context.with_sizes_in_default_type(ctx)
        return lower_per_device(kernel, choice.opaque, platform, ctx, values)


batching.primitive_batchers[rowwise_p] = _batch
ad.primitive_jvps[rowwise_p] = _jvp
ad.primitive_transposes[rowwise_p] = _transpose
mlir.register_lowering(rowwise_p, partial(_lower, None))
for _platform in ("cpu", "cuda", "tpu"):
    mlir.register_lowering(rowwise_p, partial(_lower, _platform), platform=_platform)
