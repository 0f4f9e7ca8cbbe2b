"""Calls that are traced only when they are lowered, once the platform is known.

`lax.platform_dependent` would trace a solver once for each platform, and it could not
choose how a batch is run.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.interpreters import batching, mlir
from jax.sharding import NamedSharding, PartitionSpec
from jax.tree_util import PyTreeDef
from jax.typing import DTypeLike

from .._base.settings import Settings
from .._dispatch import context
from .._dispatch.partitioning import axes_left_to_xla, lower_per_device
from ._common import stop_gradient, whole
from ._traced import programs_in

T = TypeVar("T")
ArrayFunction = Callable[..., list[Array]]

WITH_FLOAT64 = ("cpu", "cuda", "rocm")
_LARGE = 1 << 13  # matrix entries, of a problem that keeps a CPU busy by itself


class Target(NamedTuple):
    """What a staged function is being lowered for."""

    platform: str | None
    is_exporting: bool = False

    @property
    def has_float64(self) -> bool:
        return self.platform in WITH_FLOAT64

    @property
    def is_host(self) -> bool:
        """Whether the program can call C++ and Python, which work in float64."""
        return self.platform == "cpu" and self.has_float64


class _Call(NamedTuple):
    function: Callable[..., object]
    structure: PyTreeDef  # of the arguments
    others: tuple[object, ...]  # their leaves, with None in place of each array
    results: tuple[tuple[tuple[int, ...], DTypeLike], ...]  # of one problem
    entries: int
    has_rhs: bool  # it is then the last array
    choose: Callable[..., Any]
    settings: Settings
    # For each vmap from the inside out, which arrays it maps. It does so along axis 0.
    maps: tuple[tuple[bool, ...], ...] = ()

    def arguments(self, arrays: Sequence[object]) -> tuple[object, ...]:
        remaining = iter(arrays)
        return self.structure.unflatten(
            next(remaining) if leaf is None else leaf for leaf in self.others
        )


_staged_p = Primitive("esoc_staged")
_staged_p.multiple_results = True


def staged(
    function: Callable[..., T],
    *arguments: object,
    like: T,
    entries: int,
    rhs: Array | None = None,
    choose: Callable[..., Any],
) -> T:
    """`function(method, target, *arguments)`, hidden from differentiation.

    Args:
        function: It is traced with 64-bit types on if the target has them.
        arguments: Pytrees. What they hold besides arrays must be hashable.
        like: Has the structure, shapes and dtypes of the result.
        entries: Of one problem's matrix. They tell a CPU how to run a batch.
        rhs: A right-hand side, which becomes the function's last argument. A batch that
            differs in it alone is never run in turn, so that it shares a factorization.
        choose: Gives the method, from the target and the arguments' types. One that
            `is_kernel` takes a whole batch, and XLA cannot partition it.
    """
    arguments = arguments if rhs is None else (*arguments, rhs)
    leaves, structure = jax.tree.flatten(stop_gradient(arguments))
    call = _Call(
        function,
        structure,
        tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves),
        tuple((a.shape, a.dtype) for a in jax.tree.leaves(like)),
        entries,
        rhs is not None,
        choose,
        Settings.current(),
    )
    results = _staged_p.bind(*filter(eqx.is_array, leaves), call=call)
    return jax.tree.unflatten(jax.tree.structure(like), results)


@partial(jax.jit, static_argnames="call")
def _compiled(*arrays: Array, call: _Call) -> list[Array]:
    return _staged_p.bind(*arrays, call=call)


@_staged_p.def_impl
def _evaluate(*arrays: Array, call: _Call) -> list[Array]:
    with jax.disable_jit(False), call.settings.restored():
        return _compiled(*arrays, call=call)


def _batch_axes(call: _Call, types: Sequence[ShapedArray]) -> list[tuple[int, object]]:
    """The length of each mapped axis from the outside in, and its explicit sharding."""
    depths, axes = [0] * len(types), []
    for mapped in reversed(call.maps):
        i = mapped.index(True)
        axes.append((types[i].shape[depths[i]], types[i].sharding.spec[depths[i]]))
        depths = [depth + each for depth, each in zip(depths, mapped, strict=True)]
    return axes


def _mesh_of(types: Sequence[Any]) -> jax.sharding.AbstractMesh:
    return max((each.sharding.mesh for each in types), key=lambda mesh: mesh.size)


@_staged_p.def_effectful_abstract_eval
def _result_types(
    *types: ShapedArray, call: _Call
) -> tuple[list[ShapedArray], set[object]]:
    axes = _batch_axes(call, types)
    batch, spec = tuple(length for length, _ in axes), [names for _, names in axes]
    sharding = NamedSharding(_mesh_of(types), PartitionSpec(*spec))
    return [
        ShapedArray(batch + shape, dtype, sharding=sharding)
        for shape, dtype in call.results
    ], {
        effect
        for program in programs_in(call.arguments(types))
        for effect in program.jaxpr.effects
    }


def _batch(
    arrays: Sequence[Array], axes: Sequence[int | None], *, call: _Call
) -> tuple[list[Array], list[int]]:
    mapped = tuple(axis is not None for axis in axes)
    with call.settings.restored():
        moved = (
            a if axis is None else jnp.moveaxis(a, axis, 0)
            for a, axis in zip(arrays, axes, strict=True)
        )
        results = _staged_p.bind(*moved, call=call._replace(maps=(*call.maps, mapped)))
    return results, [0] * len(results)


def _in_turn(
    function: ArrayFunction, mapped: Sequence[bool], *arrays: Array
) -> list[Array]:
    def one(i: Array) -> list[Array]:
        return function(
            *(a[i] if each else a for a, each in zip(arrays, mapped, strict=True))
        )

    return lax.map(one, jnp.arange(arrays[mapped.index(True)].shape[0]))


def _batched(
    call: _Call, method: object, target: Target, *, takes_turns: bool
) -> ArrayFunction:
    """Unless they take turns, all problems of a batch run until the slowest is done."""

    def single(*arrays: Array) -> list[Array]:
        return jax.tree.leaves(call.function(method, target, *call.arguments(arrays)))

    function: ArrayFunction = single
    for mapped in call.maps:
        problems_differ = any(mapped[:-1] if call.has_rhs else mapped)
        if takes_turns and problems_differ:
            function = partial(_in_turn, function, mapped)
        else:
            function = jax.vmap(function, tuple(0 if each else None for each in mapped))
    return function


def _maps_of(call: _Call) -> list[tuple[int, ...]]:
    """For each array, which of the results' batch axes it has."""
    return [
        tuple(axis for axis, is_mapped in enumerate(flags) if is_mapped)
        for flags in zip(*reversed(call.maps), strict=True)
    ]


def _gathered(function: ArrayFunction, types: Sequence[Any], *arrays: Array) -> list[Array]:
    """Each device solves the whole batch, as Lineax cannot map over an explicit axis."""
    results = function(*whole(arrays))
    return [
        jax.sharding.reshard(a, t.sharding) for a, t in zip(results, types, strict=True)
    ]


def _lower(
    platform: str | None, ctx: context.Context, *values: ir.Value, call: _Call
) -> Sequence[ir.Value]:
    if platform == "tpu" and any(dtype == jnp.float64 for _, dtype in call.results):
        raise TypeError(
            "The problem is in float64, which a TPU only emulates: compiling a solver for "
            "that takes many minutes. Cast the data to float32, or solve on a CPU."
        )
    mesh = _mesh_of(ctx.avals_in)
    target = Target(platform, is_exporting=context.may_be_exporting(ctx))
    arguments = call.arguments(ctx.avals_in)
    # Each device gets its own problems, unless a user's function expects the whole mesh.
    keeps_mesh = bool(mesh.explicit_axes and programs_in(arguments))
    is_local = math.prod(axes_left_to_xla(None, ctx)) == 1 and not keeps_mesh
    with call.settings._replace(x64=call.settings.x64 or target.has_float64).restored():
        method = call.choose(target, *arguments)
        is_large = platform == "cpu" and is_local and call.entries >= _LARGE
        function = _batched(
            call, method, target, takes_turns=is_large and not method.is_kernel
        )
        ctx = context.with_sizes_in_default_type(ctx)
        if not keeps_mesh:
            splits = method.is_kernel and bool(call.maps)
            return lower_per_device(function, splits, platform, ctx, values, _maps_of(call))
        with jax.sharding.use_abstract_mesh(mesh):
            return mlir.lower_fun(partial(_gathered, function, ctx.avals_out))(ctx, *values)


batching.primitive_batchers[_staged_p] = _batch
mlir.register_lowering(_staged_p, partial(_lower, None))
for _platform in (*WITH_FLOAT64, "tpu"):
    mlir.register_lowering(_staged_p, partial(_lower, _platform), platform=_platform)
