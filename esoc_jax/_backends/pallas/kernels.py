"""One fused kernel for GPU and TPU: load a block of rows, solve on chip, write once.

Its body is `rows.project_rows`; `gpu.py` and `tpu.py` only move blocks. They are imported
on first use, as Pallas is slow to import.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp

from ..._algorithms.operations import Operands, Operation, Results

MAX_WIDTH = 8192
_OLDEST_JAX_FOR_GPU = (0, 12)


def obstacle(platform: str | None) -> str | None:
    if platform in ("cpu", "tpu"):
        return None
    if platform != "cuda":
        return "it runs on NVIDIA GPUs, on TPUs, and in an interpreter on CPU."
    if jax.__version_info__[:2] < _OLDEST_JAX_FOR_GPU:
        return (
            f"on GPU it needs JAX 0.12 or newer, and this is {jax.__version__}. Run "
            "`pip install -U jax`."
        )
    return None


def check_size(operation: Operation, operands: Operands) -> None:
    q = sum(a.shape[-1] for a in operands.point) - operation.p
    if operation.kind == "project" and max(operation.p, q) > MAX_WIDTH:
        raise ValueError(
            f"implementation='pallas' keeps whole rows on chip, so it takes p and q up to "
            f"{MAX_WIDTH}, but z has p = {operation.p} and w has q = {q}. Pass "
            "implementation=None or 'xla'."
        )


def serves(operation: Operation, operands: Operands) -> bool:
    """The Jacobian product has no loop, and XLA fuses it well."""
    return operation.kind == "project" and operands.point[0].size != 0


def run(operation: Operation, platform: str | None, operands: Operands) -> Results:
    from . import gpu, tpu

    z, w = operation.split(operands.point)
    batch, q = z.shape[:-1], w.shape[-1]
    if platform != "cpu" and z.dtype == jnp.float64:
        raise TypeError(
            f"implementation='pallas' has no float64 on {platform}, which z and w need. "
            "Cast them to float32, or pass implementation=None."
        )
    if q == 0:
        w = jnp.zeros_like(z[..., :1])

    def flatten(a: Any) -> Any:
        return a.reshape(math.prod(batch), a.shape[-1])

    slopes = operands.slopes
    if slopes is not None and slopes.ndim > 1:
        slopes = flatten(slopes)
    z, w = flatten(z), flatten(w)
    with jax.enable_x64(z.dtype == jnp.float64):  # the chips' indices have 32 bits
        if platform == "cuda":
            results = gpu.project(operation, z, w, slopes)
        else:
            results = tpu.project(operation, z, w, slopes, interpret=platform == "cpu")
    results = jax.tree.map(lambda a: a.reshape(*batch, a.shape[-1]), results)
    primal, dual = (pair and (pair[0], pair[1][..., :q]) for pair in results[:2])
    return operation.pack(Results(primal, dual, results.active_set), operands.point)
