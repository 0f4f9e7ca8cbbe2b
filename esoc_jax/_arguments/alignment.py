"""Gives arrays one batch shape and one placement, as the kernels need."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from .axes import Tree


def explicit_mesh(types: Sequence[Any]) -> AbstractMesh | None:
    """The mesh of these array types if it has explicit axes, else None."""
    meshes = (each.sharding.mesh for each in types)
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def whole_rows(a: Array) -> Array:
    """Gathers the last axis if an explicit mesh splits it."""
    sharding = jax.typeof(a).sharding
    if sharding.spec[-1] is None:
        return a
    spec = PartitionSpec(*sharding.spec[:-1], None)
    return jax.sharding.reshard(a, NamedSharding(sharding.mesh, spec))


def placed_like(a: Array, other: Array) -> Array:
    """Gives `a` the explicit sharding of an array of its shape, if that has one."""
    sharding = jax.typeof(other).sharding
    return _place(a, a.shape, sharding) if sharding.mesh.explicit_axes else a


def align(tree: Tree) -> Tree:
    """Broadcasts all but the last axis of every array in `tree`.

    Under an explicit mesh each batch axis takes the first sharding that an array gives
    it. Under `shard_map` each array comes to vary over the axes that any does.
    """
    arrays, structure = jax.tree.flatten(tree)
    types = [jax.typeof(a) for a in arrays]
    batch = jnp.broadcast_shapes(*(a.shape[:-1] for a in arrays))
    mesh = explicit_mesh(types)
    if mesh is None:
        arrays = [jnp.broadcast_to(a, (*batch, a.shape[-1])) for a in arrays]
    else:
        sharding = NamedSharding(mesh, _batch_spec(types, len(batch)))
        arrays = [_place(a, (*batch, a.shape[-1]), sharding) for a in arrays]
    varying = frozenset().union(*(each.manual_axis_type.varying for each in types))
    for i, each in enumerate(types):
        if missing := varying - each.manual_axis_type.varying:
            arrays[i] = lax.pcast(arrays[i], tuple(missing), to="varying")
    return jax.tree.unflatten(structure, arrays)


def _batch_spec(types: Sequence[ShapedArray], rank: int) -> PartitionSpec:
    spec: list[Any] = [None] * (rank + 1)
    used: set[str] = set()
    for each in types:
        for axis, names in enumerate(each.sharding.spec[:-1], rank + 1 - each.ndim):
            group = set(names) if isinstance(names, tuple) else {names}
            if names is not None and spec[axis] is None and not group & used:
                spec[axis] = names
                used |= group
    return PartitionSpec(*spec)


def _place(a: Array, shape: tuple[int, ...], sharding: NamedSharding) -> Array:
    if a.shape != shape:  # broadcasting cannot change how the axes that it keeps are split
        kept = zip(sharding.spec[len(shape) - a.ndim :], a.shape, strict=True)
        spec = PartitionSpec(*(None if size == 1 else names for names, size in kept))
        a = _place(a, a.shape, NamedSharding(sharding.mesh, spec))
        return jnp.broadcast_to(a, shape, out_sharding=sharding)
    return a if jax.typeof(a).sharding == sharding else jax.sharding.reshard(a, sharding)
