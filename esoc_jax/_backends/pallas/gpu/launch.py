"""Hands Mosaic GPU a kernel that is written for one thread."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.pallas import mosaic_gpu as plgpu
from jax.extend.mlir import ir

from .plan import WARPGROUP
from .ptx import Integer

# From 0.12.1 on, JAX refuses a kernel that may write to an input. Before, it cannot be told
# otherwise, and neither copies the input nor lets a result share its buffer.
_ONLY_READ: dict[str, Any] = {"write": False} if hasattr(plgpu.RefType, "write") else {}


class Thread(NamedTuple):
    """Its numbers, and the addresses of its memory. Empty arrays have none."""

    block: Integer
    number: Integer  # within the block
    inputs: list[Integer]
    outputs: list[Integer]
    shared: Integer


def _in_its_own_buffer(a: Array) -> Array:
    """XLA would hand the kernel a slice as a pointer into its parent, perhaps misaligned.

    Each array has a barrier of its own, as that pass can see through one around a tuple.
    """
    return jax.lax.optimization_barrier(a)


def launch(
    emit: Callable[[Thread], None],
    inputs: Sequence[Array],
    outputs: Sequence[Any],
    *,
    blocks: int,
    threads: int,
    shared_bytes: int,
) -> list[Array]:
    """`outputs` have the shapes and dtypes of the results."""
    arrays = [_in_its_own_buffer(a) for a in inputs if a.size]

    def on_addresses(_: object, *refs: ir.Value) -> None:
        block, number = map(Integer.special, ("ctaid.x", "tid.x"))
        starts = [Integer.address_of(ref, "global") for ref in refs[:-1]]
        shared = Integer.address_of(refs[-1], "shared")
        emit(Thread(block, number, starts[: len(arrays)], starts[len(arrays) :], shared))

    def kernel(*refs: Any) -> None:
        uses = [plgpu.RefType(**_ONLY_READ)] * len(arrays)
        uses += [plgpu.RefType()] * (len(refs) - len(arrays))
        plgpu.inline_mgpu(arg_types=uses)(on_addresses)(*refs)

    written = iter(
        plgpu.kernel(
            kernel,
            out_type=[jax.ShapeDtypeStruct(a.shape, a.dtype) for a in outputs if a.size],
            scratch_types=[plgpu.SMEM((shared_bytes // 4,), jnp.int32)],
            grid=(blocks,),
            grid_names=("blocks",),
            num_threads=threads // WARPGROUP,
            thread_name="warpgroups",
            compiler_params=plgpu.CompilerParams(
                lowering_semantics=plgpu.LoweringSemantics.Lane
            ),
        )(*arrays)
    )
    return [
        _in_its_own_buffer(next(written)) if a.size else jnp.zeros(a.shape, a.dtype)
        for a in outputs
    ]
