"""The kernels in plain JAX, for any platform."""

import jax.numpy as jnp

from ..._algorithms.jacobian import jacobian_product
from ..._algorithms.monotone import project_monotone
from ..._algorithms.operations import Operands, Operation, Results
from ..._algorithms.rows import Layout, project_rows
from ..._numerics import UNROLLED_WIDTH
from .cpu import CpuLayout, in_blocks


def has_loop(operation: Operation) -> bool:
    if operation.kind == "project":
        return operation.p > UNROLLED_WIDTH
    return operation.kind == "monotone"


def run(operation: Operation, platform: str | None, operands: Operands) -> Results:
    if operation.kind == "jacobian_product":
        return jacobian_product(operation, operands)
    if operation.kind == "monotone":
        return project_monotone(operation, operands)

    def project(layout: Layout, operands: Operands) -> Results:
        z, w = operation.split(operands.point)
        slopes = operands.slopes
        if slopes is not None:
            slopes = jnp.broadcast_to(slopes, z.shape)
        results = project_rows(layout, operation, z, w, slopes)
        return operation.pack(results, operands.point)

    if platform == "cpu" and has_loop(operation):
        return in_blocks(lambda block: project(CpuLayout(), block), operands)
    return project(Layout(), operands)
