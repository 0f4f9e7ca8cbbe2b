"""Runs a kernel for a product of cones, and XLA's formula on the factors that NumPy picks.

The fallback would serve too, but it can take XLA minutes to compile for many sizes.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..._algorithms import Operands
from ..._algorithms.layout import Layout
from ..._algorithms.products.padded import Padded, on_entries, on_extended
from ..._algorithms.products.table import BlockKind, FactorTable, OnFactors, alike
from .specimen import (
    NUDGED,
    NUMBERS,
    Outcome,
    Rows,
    Run,
    Specimen,
    exact_slopes,
    is_on_a_kink,
)

_LEAST_ROWS, _USUAL_ROWS = 4, 18  # the latter take every branch for a lone factor
_MOST_NUMBERS = 2**22  # unless the least rows have more


@partial(jax.jit, static_argnums=0)
def _plain(p: int | None, factor: Padded) -> Array:
    return on_entries(factor) if p is None else on_extended(Layout(), p, factor)


class _Batch(NamedTuple):
    """Each array has a number for every entry of every row."""

    point: Any
    tangent: Any
    expected: Any
    sizes: Any


def _of_members(
    kernel: Specimen, p: int, kind: Any, is_real: Any, slopes: Any, weights: Any
) -> _Batch:
    """Each row is one extended cone or its dual, padded."""
    rows = Rows.in_every_case(slopes, is_real[:, p:], kernel.dtype)
    drawn = rows.point_and_tangent(np.where(kind == BlockKind.EXTENDED, 1, -1))
    point, tangent = (a.astype(kernel.dtype).astype(np.float32) for a in drawn)
    sizes = np.broadcast_to(rows.size * rows.r, point.shape)

    def answer(s: Any, ds: Any) -> np.ndarray:
        return np.where(
            is_real, _plain(p, Padded(kind, is_real, s, weights, ds, slopes)), 0
        )

    if kernel.operation.task != "product":
        return _Batch(point, tangent, answer(point, None), sizes)
    z, w = np.split(point, [p], axis=1)
    low, high = (answer(np.hstack([z, w * factor]), tangent) for factor in NUDGED)
    tangent = np.where(is_on_a_kink(low, high, sizes), 0, tangent)
    return _Batch(point, tangent, answer(point, tangent), sizes)


def _batch(kernel: Specimen, table: FactorTable, slopes: Any, weights: Any) -> _Batch:
    count = len(slopes)
    drawn = np.random.default_rng(1).standard_normal((2, *slopes.shape))
    point, tangent = drawn.astype(kernel.dtype).astype(np.float32)
    # First as if every factor acted on each entry alone.
    is_linear = kernel.operation.task == "product"
    kinds = np.repeat(table.kinds.astype(np.int32), table.widths)
    entries: Any = kinds, None, point, weights, tangent if is_linear else None
    batch = _Batch(
        point, tangent, np.array(_plain(None, Padded(*entries))), np.ones_like(point)
    )

    (extended,) = np.nonzero(table.is_extended)
    for members in alike(np.ceil(np.log2(table.widths[extended]))):
        p, index, is_real = table.padded_entries(extended[members])
        # The rows of one member, then those of the next.
        index, is_real, kind = (
            np.repeat(a, count, axis=0) for a in (index, is_real, kinds[index[:, :1]])
        )
        row = np.broadcast_to(np.arange(len(index))[:, None] % count, index.shape)
        picked = slopes[row, index][:, :p], None if weights is None else weights[row, index]
        parts = _of_members(kernel, p, kind, is_real, *picked)
        for whole, part in zip(batch, parts, strict=True):
            whole[row[is_real], index[is_real]] = part[is_real]
    return batch


def outcomes(kernel: Specimen, run: Run) -> Iterator[Outcome]:
    operation = kernel.operation
    assert isinstance(operation, OnFactors)
    table, dim = operation.table, operation.table.dim
    shape = max(min(NUMBERS // dim + _USUAL_ROWS, _MOST_NUMBERS // dim), _LEAST_ROWS), dim
    slopes: Any = exact_slopes(shape[-(kernel.slope_axes or 1) :])
    slopes[..., table.starts] = 2
    slopes[..., np.repeat(table.is_sloped == 0, table.widths)] = 1
    weights: Any = None
    if options := dict(kernel.options):
        drawn = np.random.default_rng(4).uniform(0.5, 2, options["weights"] or shape)
        weights = drawn.astype(np.float32)
    by_row = jax.tree.map(lambda a: np.broadcast_to(a, shape), (slopes, weights))
    batch = _batch(kernel, table, *by_row)
    point = (batch.point.astype(kernel.dtype),)
    at = Operands(point, slopes if kernel.slope_axes else None, weights=weights)
    if operation.task == "product":
        at = at._replace(tangent=(batch.tangent.astype(kernel.dtype),))
    (got,) = run(operation, at).primal
    yield Outcome(np.asarray(got, np.float32), batch.expected, batch.sizes)
