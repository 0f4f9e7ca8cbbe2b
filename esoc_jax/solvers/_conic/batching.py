"""How an iteration runs under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

_CHUNK_SIZE = 2048  # unknowns of all the problems in a chunk


def run_iteration(iteration: Callable[[], Any], size: int) -> Any:
    """Calls `iteration`, hiding from differentiation all that it closes over.

    A vmapped loop runs every problem until the slowest is done. One CPU gains little from
    so wide a batch, so there the problems, of `size` unknowns each, go a few at a time.
    """
    traced, shapes = jax.make_jaxpr(iteration, return_shape=True)()

    def evaluate(constants: list[Any]) -> list[Any]:
        return jax.core.eval_jaxpr(traced.jaxpr, constants)

    run = jax.custom_batching.custom_vmap(evaluate)

    @run.def_vmap
    def _(count: int, batched: Any, constants: list[Any]) -> Any:
        (mapped,) = batched
        together = jax.vmap(evaluate, ([0 if each else None for each in mapped],))
        width = max(_CHUNK_SIZE // size, 1)

        def one(i: Any) -> list[Any]:
            return evaluate(
                [a[i] if each else a for a, each in zip(constants, mapped, strict=True)]
            )

        def in_chunks() -> list[Any]:
            if width == 1:
                return lax.map(one, jnp.arange(count))
            # The last problem is repeated to fill the last chunk.
            indices = jnp.minimum(jnp.arange(count + -count % width), count - 1)
            chunks = lax.map(jax.vmap(one), indices.reshape(-1, width))
            return [a.reshape(-1, *a.shape[2:])[:count] for a in chunks]

        on_one_device = all(jax.typeof(a).sharding.mesh.size <= 1 for a in constants)
        if on_one_device and isinstance(count, int) and count > width:
            results = lax.platform_dependent(
                cpu=in_chunks, default=lambda: together(constants)
            )
        else:
            results = together(constants)
        return results, [True] * len(results)

    results = run(lax.stop_gradient(list(traced.consts)))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
