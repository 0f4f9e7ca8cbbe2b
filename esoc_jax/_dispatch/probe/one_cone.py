"""Runs a kernel for one cone, and XLA's formula, on the same rows."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from ..._algorithms import Operands, Operation, Results
from ..._algorithms.operation import TRANSPOSES
from ..._backends import xla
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

_SMOOTHING = (0.3, 0.05, 2)  # over ‖w‖
_STAGGERED = slice(5, None, 13)
# Near the usual ‖w‖, so that each of them sets t in some rows.
_BOUNDS = {"lower": (0.1, 0.5), "upper": (0.9, 1.6), "max_norm": (0.6, 1)}


def _options(kernel: Specimen, sizes: np.ndarray, q: int) -> Iterator[tuple[str, Any]]:
    rng, count, p = np.random.default_rng(1), len(sizes), kernel.operation.p
    for name, length in kernel.options:
        if name == "smoothing":
            yield name, (sizes * np.resize(_SMOOTHING, sizes.shape)).astype(np.float32)
        elif name == "scales":
            yield name, exact_slopes((q,) if length else (count, q))
        else:
            shape = length or (count, 1 if name == "max_norm" else p)
            drawn = rng.uniform(*_BOUNDS[name], shape) * max(q, 1) ** 0.5
            yield name, drawn.astype(kernel.dtype).astype(np.float32)


def _between_jumps(jumps: np.ndarray, slopes: np.ndarray, r: np.ndarray) -> np.ndarray:
    """A z whose search starts at the first jump, and needs a pass to reach its entries."""
    first, last = jumps.min(1, keepdims=True), jumps.max(1, keepdims=True)
    return np.where(jumps == last, -2 * r / slopes, slopes * (first + last) / 2)


def _batch(kernel: Specimen) -> tuple[Operands, np.ndarray]:
    """Rows that take every branch of the kernel, and each row's size."""
    task, p = kernel.operation.task, kernel.operation.p
    q = sum(kernel.widths) - p
    count = ((NUMBERS // (p + q) + 12) // kernel.inner | 1) * kernel.inner
    slopes = np.ones(p, np.float32)
    if kernel.slope_axes:
        slopes = exact_slopes((count, p)[-kernel.slope_axes :])
        slopes[..., 0] = 2
    a = np.broadcast_to(slopes, (count, p))
    rows = Rows.in_every_case(a, np.ones((count, q), bool), kernel.dtype)
    sizes = rows.size * rows.r
    options = dict(_options(kernel, sizes, q))
    if "lower" in options:
        jumps = np.divide(options["lower"], a)
        rows.z[_STAGGERED] = _between_jumps(jumps, a, rows.r)[_STAGGERED]
    point, tangent = rows.point_and_tangent(-1 if kernel.operation.negate else 1)
    if task == "slope_pullback":  # its result has the units of both
        tangent /= sizes

    def as_point(s: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(
            np.split(s.astype(kernel.dtype), [p][: len(kernel.widths) - 1], axis=1)
        )

    def with_inner_axis(a: np.ndarray) -> np.ndarray:
        is_slab = kernel.inner > 1 and a.ndim > 1
        return a.reshape(count // kernel.inner, kernel.inner, a.shape[1]) if is_slab else a

    arrays: Any = as_point(point), slopes if kernel.slope_axes else None
    batch = Operands(*arrays, **options)._replace(tangent=as_point(tangent))
    return jax.tree.map(with_inner_axis, (batch, sizes))


@partial(jax.jit, static_argnums=0)
def plain(operation: Operation, operands: Operands) -> Results:
    return xla.run_with_loops(operation, operands)


def _names_an_active_set(operation: Operation) -> bool:
    return operation.residuals and operation.task == "solve"


def _outputs(run: Run, operation: Operation, batch: Operands) -> list[np.ndarray]:
    at = batch._replace(tangent=None)
    if operation.task in TRANSPOSES:
        has_root = operation.family.root is not None
        forward = plain(replace(operation, task="solve", residuals=has_root), at)
        at = batch._replace(root=forward.residuals or forward.primal)
    results = run(operation, at)
    if _names_an_active_set(operation):  # which has many names, so compare its Jacobian
        at = batch._replace(root=results.residuals)
        results = results._replace(residuals=plain(operation.linearized(), at))
    if operation.has_gradient:  # at the scale of the row, like all else
        results = results._replace(residuals=[a * results.value for a in results.residuals])
    return [np.asarray(a, np.float32) for a in jax.tree.leaves(results)]


def _off_kinks(operation: Operation, batch: Operands, sizes: np.ndarray) -> Operands:
    """Zeroes the tangent of a row whose Jacobian a rounding of ‖w‖ would change."""
    wide = jax.tree.map(lambda a: a.astype(np.float32), batch)
    z, w = map(np.asarray, operation.split(wide.point))

    def side(factor: float) -> np.ndarray:
        point = (z, w * factor) if len(wide.point) == 2 else (np.append(z, w * factor, -1),)
        return np.concatenate(_outputs(plain, operation, wide._replace(point=point)), -1)

    differs = is_on_a_kink(side(NUDGED[0]), side(NUDGED[1]), sizes)
    return batch._replace(tangent=tuple(np.where(differs, 0 * a, a) for a in batch.tangent))


def outcomes(kernel: Specimen, run: Run) -> Iterator[Outcome]:
    operation, (batch, sizes) = kernel.operation, _batch(kernel)
    if _names_an_active_set(operation):
        batch = _off_kinks(operation, batch, sizes)
    got, expected = (_outputs(each, operation, batch) for each in (run, plain))
    for pair in zip(got, expected, strict=True):
        yield Outcome(*pair, 1 if operation.task == "contains" else sizes)
