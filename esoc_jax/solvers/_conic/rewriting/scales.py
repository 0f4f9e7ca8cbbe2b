"""Moves a cone's scales into the rows of A and b, which leaves a plain cone."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._base.numerics import nan_unless, scale_in_range
from ...._base.shapes import Scalar
from ....cones._blocks import BlockKind
from ..._common import all_finite, finite_part
from ..problem import Iterate, Problem
from ..row_map import RowMap
from .enlarged import Enlarged, mapped_entries
from .plain_cones import Layout


def without_scales(problem: Problem) -> Enlarged:
    """u becomes d u, and in a dual cone v becomes v / d. Those rows have no limits."""
    blocks, dtype = problem.cone._blocks(), problem.c.dtype
    numbers = problem.cone._row_slopes(dtype)
    assert blocks is not None and numbers is not None
    layout = Layout(blocks)
    # A product would pass a failed problem's NaN to the gradient of its other factor. So
    # every flaw moves to c.
    is_valid = scale_in_range(numbers) | ~layout.is_u
    is_sound = is_valid.all() & all_finite(problem.A)
    scales = jnp.where(layout.is_u & is_valid, numbers, 1)
    factors = jnp.where(layout.kind == BlockKind.EXTENDED_DUAL, 1 / scales, scales)

    def times(a: Array, by: Array) -> Array:
        return jnp.where(jnp.isfinite(a), finite_part(a) * by, a)

    rows = RowMap(np.arange(problem.m), problem.m, factors)
    A = jax.tree.map(finite_part, problem.A)
    plain = replace(
        problem,
        c=problem.c + nan_unless(is_sound, dtype),
        A=rows(A) if isinstance(A, Array) else mapped_entries(A, rows, A.shape),
        b=times(problem.b, factors),
        cone=problem.cone._without_scales(),
    )

    def lift(point: Iterate) -> Iterate:
        return Iterate(point.x, point.y / factors, point.s * factors)

    def lower(point: Iterate, objective: Scalar) -> tuple[Iterate, Scalar]:
        return Iterate(point.x, point.y * factors, times(point.s, 1 / factors)), objective

    return Enlarged(plain, lift, lower)
