"""Which operations the fused kernels take, and the batch arranged for them.

`gpu/` and `tpu.py` are imported on first use, as Pallas is slow to import.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ..._algorithms import Operands, Operation, Results
from ..._algorithms.exact.jacobian import slope_cotangent
from ..._algorithms.products.table import OnFactors
from ..slabs import Slabs

MAX_WIDTH = 8192
_MAX_DIM = 2**31 - 1  # of a product, whose columns are numbered in 32 bits
_MAX_ORDERED_P = 32  # the work grows with p²
_MAX_SLAB_WIDTH = 1024  # past this a block has too few rows to fill its reads


def _fits(operation: Operation, operands: Operands) -> bool:
    if isinstance(operation, OnFactors):
        table = operation.table
        widest = np.maximum(table.p, table.q)[table.is_extended].max(initial=0)
        return bool(widest <= MAX_WIDTH) and table.dim <= _MAX_DIM
    return max(operation.p, operation.q(operands.point)) <= MAX_WIDTH


def check_size(operation: Operation, operands: Operands) -> None:
    # A product that is too wide goes factor by factor, and the wide one is refused then.
    if not isinstance(operation, OnFactors) and not _fits(operation, operands):
        raise ValueError(
            f"implementation='pallas' keeps whole rows on chip, so it takes p and q up to "
            f"{MAX_WIDTH}, but z has p = {operation.p} and w has q = "
            f"{operation.q(operands.point)}. Pass implementation=None or 'xla'."
        )


def serves(operation: Operation, operands: Operands, platform: str | None) -> bool:
    routine = operation.routine
    has_kernel = (
        routine.registers is not None if platform == "cuda" else routine.has_tpu_kernel
    )
    if isinstance(operation, OnFactors):
        # XLA fuses what acts on each entry alone with its neighbours.
        has_kernel &= any(operation.table.is_extended) and _fits(operation, operands)
    if operation.family.is_ordered:
        has_kernel &= operation.p <= _MAX_ORDERED_P
    if not routine.has_tpu_kernel:  # those that every chip has insist on their dtype
        has_kernel &= operands.point[0].dtype != jnp.float64
    return has_kernel and operands.point[0].size != 0


def suits_gpu(operation: Operation, operands: Operands) -> bool:
    """Wherever the kernel can run it is one launch, where XLA needs two or more."""
    return (
        serves(operation, operands, "cuda")
        and operands.point[0].dtype != jnp.float64
        and _fits(operation, operands)
    )


def run(operation: Operation, platform: str | None, operands: Operands) -> Results:
    is_wide = operands.point[0].dtype == jnp.float64
    if platform != "cpu" and is_wide:
        raise TypeError(
            f"implementation='pallas' has no float64 on {platform}, which z and w need. "
            "Cast them to float32, or pass implementation=None."
        )

    with jax.enable_x64(is_wide):  # the chips' indices have 32 bits
        if platform == "cuda":
            return _on_gpu(operation, operands)
        from . import tpu

        slabs = Slabs.of(operation, operands.point, tpu.reads_slabs(operation, operands))
        results = tpu.run(operation, slabs.arrange(operands), interpret=platform == "cpu")
        return slabs.restore(results)


def _on_gpu(operation: Operation, operands: Operands) -> Results:
    from . import gpu

    point = operands.point
    if isinstance(operation, OnFactors):
        rows = Slabs.of(operation, point, reads_slabs=False)
        types = rows.result_types(operation, point)
        return rows.restore(gpu.run_on_factors(operation, rows.arrange(operands), types))
    slabs = Slabs.of(operation, point, operation.p + operation.q(point) <= _MAX_SLAB_WIDTH)
    types = slabs.result_types(operation, point)
    if operation.task != "slope_pullback":
        return slabs.restore(gpu.run(operation, slabs.arrange(operands), types))
    # The kernel only sums along rows. XLA fuses the rest with the sum over rows that
    # shared slopes need, so no array the size of z is written.
    arranged = slabs.arrange(operands)
    per_row = [jax.typeof(a) for a in arranged.root]
    sums = slabs.restore(gpu.run(operation, arranged, Results(value=per_row)))
    return Results(value=slope_cotangent(operation, operands, *sums.value))
