"""How an iteration runs under `vmap`."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._base.settings import Settings

_CHUNK_SIZE = 1 << 14  # matrix entries of all the problems in a chunk


T = TypeVar("T")
Program = Callable[[list[Array]], list[Array]]


def run_iteration(iteration: Callable[[], T], size: int) -> T:
    """Calls `iteration`, hiding from differentiation all that it closes over.

    A vmapped loop runs every problem until the slowest is done. One CPU gains little from
    so wide a batch, so there the problems, of `size` entries each, go a few at a time.
    """
    traced, shapes = jax.make_jaxpr(iteration, return_shape=True)()
    program = _batching_in_chunks(partial(jax.core.eval_jaxpr, traced.jaxpr), size)
    return jax.tree.unflatten(
        jax.tree.structure(shapes), program(lax.stop_gradient(list(traced.consts)))
    )


def _batching_in_chunks(program: Program, size: int) -> Program:
    settings = Settings.current()  # the program may be in float64 when its caller is not
    run = jax.custom_batching.custom_vmap(lambda arrays: program(arrays))

    @run.def_vmap
    def _(count: int, batched: Any, arrays: list[Array]) -> tuple[list[Array], list[bool]]:
        with settings.restored():
            mapped = partial(_map, program, batched[0], count, max(_CHUNK_SIZE // size, 1))
            results = _batching_in_chunks(mapped, _CHUNK_SIZE)(arrays)
        return results, [True] * len(results)

    return run


def _map(
    program: Program, mapped: list[bool], count: int, width: int, arrays: list[Array]
) -> list[Array]:
    on_one_device = all(jax.typeof(a).sharding.mesh.size <= 1 for a in arrays)
    is_one_cpu = on_one_device and jax.default_backend() == "cpu"
    if not (is_one_cpu and isinstance(count, int) and count > width):
        return jax.vmap(program, ([0 if each else None for each in mapped],))(arrays)

    def one(i: Array) -> list[Array]:
        return program(
            [a[i] if each else a for a, each in zip(arrays, mapped, strict=True)]
        )

    if width == 1:
        return lax.map(one, jnp.arange(count))
    # The last problem is repeated to fill the last chunk.
    indices = jnp.minimum(jnp.arange(count + -count % width), count - 1)
    chunks = lax.map(jax.vmap(one), indices.reshape(-1, width))
    return [a.reshape(indices.size, *a.shape[2:])[:count] for a in chunks]
