"""Tries a GPU kernel on the device at hand before it becomes the default there."""

import threading
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._algorithms import Operands, Operation, Results
from .._algorithms.operations import PRODUCTS, Bounds, Kind
from .._backends import pallas, xla
from .._backends.slabs import Slabs
from .._base.settings import VARIABLE, for_kernels

_NUMBERS = 20_000  # in the batch: several blocks of any kernel
_INNER = 7
_NUDGE = 2.0**-20  # of ‖w‖: more than two ways to compute it can differ
_CENTRES = (0.1, -1.7, 0.4, 2.3)  # of z / ‖w‖ in successive rows, which gives every case
_SMOOTHING = (0.3, 0.05, 2)  # over ‖w‖
_MASKED, _BAD, _TINY, _HUGE = range(4)  # rows of the batch
# A thread that takes several rows has code for each, so rows for rare branches recur.
_TIED, _STAGGERED = slice(4, None, 13), slice(5, None, 13)
# For each linear kind, the one that gives its residuals.
_SOURCES: dict[Kind, Kind] = {b: a for a, b in PRODUCTS.items()} | {
    "slope_pullback": "project"
}

Run = Callable[[Operation, Operands], Results]


class _Kernel(NamedTuple):
    """All that tells one kernel from another, but for the number of rows."""

    operation: Operation
    widths: tuple[int, ...]
    dtype: np.dtype
    slope_axes: int  # none, (p,) or (rows, p)
    inner: int = 1  # rows that lie side by side
    shared_bounds: tuple[int, ...] = ()  # the length of each, or 0 if it differs by row


_verdicts: dict[_Kernel, bool] = {}
_lock = threading.Lock()


def _kernel_of(operation: Operation, types: Operands) -> _Kernel:
    widths = tuple(each.shape[-1] for each in types.point)
    slope_axes = 0 if types.slopes is None else min(types.slopes.ndim, 2)
    inner = _INNER if Slabs.of(operation, types.point).inner > 1 else 1
    operation = replace(operation, inner_axes=int(inner > 1))
    shared = tuple(each.shape[0] if each.ndim == 1 else 0 for each in types.bounds or ())
    return _Kernel(operation, widths, types.point[0].dtype, slope_axes, inner, shared)


def passes(operation: Operation, types: Operands, devices: Sequence[jax.Device]) -> bool:
    """The devices are of one model, so any of them answers for all."""
    kernel = _kernel_of(operation, types)
    with _lock:
        if kernel not in _verdicts:
            check = partial(_compare, kernel, _already_in_use(devices))
            if error := _error_in_a_new_thread(check):
                withdraw(operation, types, error)
            else:
                _verdicts[kernel] = True
        return _verdicts[kernel]


def withdraw(operation: Operation, types: Operands, error: BaseException) -> None:
    """Ends a kernel's time as the default, with one warning."""
    kernel, p = _kernel_of(operation, types), operation.p
    is_news, _verdicts[kernel] = _verdicts.get(kernel, True), False
    if is_news:
        warnings.warn(
            f"esoc-jax is using implementation='xla' for {operation.kind} with p = {p} and "
            f"q = {sum(kernel.widths) - p} in {kernel.dtype}, because its GPU kernel "
            f"failed. {type(error).__name__}: {error}\n"
            f"Please report this. {VARIABLE}=xla skips the kernel and its check.",
            RuntimeWarning,
            stacklevel=2,
        )


def _already_in_use(devices: Sequence[jax.Device]) -> jax.Device:
    """The first array on a GPU claims most of its memory, so this avoids an idle one."""

    def use(device: jax.Device) -> tuple[int, bool]:
        held = (device.memory_stats() or {}).get("peak_bytes_in_use", 0)
        return held, device == jax.default_device.value

    return max(devices, key=use)


def _error_in_a_new_thread(check: Callable[[], None]) -> BaseException | None:
    """A new thread is outside the caller's traces, meshes and MLIR context."""
    errors: list[BaseException] = []

    def run() -> None:
        try:
            check()
        except BaseException as error:
            errors.append(error)

    thread = threading.Thread(target=run)
    try:
        thread.start()
    except RuntimeError as error:  # some Pythons start none once the main thread has ended
        return error
    thread.join()
    return errors[0] if errors else None


def _bounds(kernel: _Kernel, rows: int, q: int) -> Bounds:
    """Near the usual ‖w‖, so that each of them sets t in some rows."""
    rng, p = np.random.default_rng(1), kernel.operation.p
    ranges = (0.1, 0.5, p), (0.9, 1.6, p), (0.6, 1, 1)
    drawn = (
        rng.uniform(low, high, length or (rows, width)) * max(q, 1) ** 0.5
        for (low, high, width), length in zip(ranges, kernel.shared_bounds, strict=True)
    )
    return Bounds._make(a.astype(kernel.dtype).astype(np.float32) for a in drawn)


def _between_jumps(jumps: np.ndarray, slopes: np.ndarray, r: np.ndarray) -> np.ndarray:
    """A z whose search starts at the first jump, and needs a pass to reach its entries."""
    first, last = jumps.min(1, keepdims=True), jumps.max(1, keepdims=True)
    return np.where(jumps == last, -2 * r / slopes, slopes * (first + last) / 2)


def _batch(kernel: _Kernel) -> tuple[Operands, np.ndarray]:
    """Rows that take every branch of the kernel, and each row's size."""
    p, sign = kernel.operation.p, -1 if kernel.operation.negate else 1
    q = sum(kernel.widths) - p
    rows = ((_NUMBERS // (p + q) + 12) // kernel.inner | 1) * kernel.inner
    rng = np.random.default_rng(0)
    slopes = np.ones((rows, p)[-(kernel.slope_axes or 1) :], np.float32)
    if kernel.slope_axes:
        slopes[...] = rng.choice([0.75, 0.875, 1.25, 1.375], slopes.shape)
        slopes[..., 0] = 2
    w = rng.standard_normal((rows, q))
    w[_TIED] = 0
    w[_TIED, :1] = 4
    r = np.linalg.norm(w, axis=1, keepdims=True) + (q == 0)
    z = r * (np.resize(_CENTRES, (rows, 1)) + rng.random((rows, p)) / 2)
    z[_MASKED, 0], z[_BAD, -1] = np.inf, np.nan
    # The root is 2, and so is every breakpoint but the first. Newton's steps cannot settle
    # that, and the kernel falls back on its bracketing search.
    a = np.broadcast_to(slopes, z.shape)
    z[_TIED] = 2 * a[_TIED]
    z[_TIED, 0] -= 2 / a[_TIED, 0]
    parameters: Bounds | np.ndarray | None = None
    if kernel.shared_bounds:
        parameters = bounds = _bounds(kernel, rows, q)
        z[_STAGGERED] = _between_jumps(np.divide(bounds.lower, a), a, r)[_STAGGERED]
    size = np.ones((rows, 1))
    if kernel.dtype != np.float16:
        size[[_TINY, _HUGE], 0] = 1e-25, 1e25
    point = sign * size * np.hstack([z, w])
    tangent = size * r * rng.uniform(-1, 1, (rows, p + q))
    tangent[_TIED] = point[_TIED]  # along which both sides of the kink agree
    if kernel.operation.kind == "slope_pullback":  # its result has the units of both
        tangent /= size * r

    def as_point(s: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(
            np.split(s.astype(kernel.dtype), [p][: len(kernel.widths) - 1], axis=1)
        )

    if kernel.operation.kind.startswith("smoothed"):
        parameters = (size * r * np.resize(_SMOOTHING, (rows, 1))).astype(np.float32)
    arrays: Any = (
        as_point(point),
        slopes if kernel.slope_axes else None,
        parameters,
        None,
        as_point(tangent),
    )

    def with_inner_axis(a: np.ndarray) -> np.ndarray:
        is_slab = kernel.inner > 1 and a.ndim > 1
        return a.reshape(rows // kernel.inner, kernel.inner, a.shape[1]) if is_slab else a

    return jax.tree.map(with_inner_axis, (Operands(*arrays), size * r))


def _fused(operation: Operation, operands: Operands) -> Results:
    return jax.jit(partial(pallas.run, operation, "cuda"))(operands)


@partial(jax.jit, static_argnums=0)
def _plain(operation: Operation, operands: Operands) -> Results:
    return xla.run_with_loops(operation, operands)


def _names_an_active_set(operation: Operation) -> bool:
    return operation.residuals and operation.kind in PRODUCTS


def _outputs(run: Run, operation: Operation, batch: Operands) -> list[np.ndarray]:
    at = batch._replace(tangent=None)
    if source := _SOURCES.get(operation.kind):
        forward = _plain(
            replace(operation, kind=source, residuals=source != "monotone"), at
        )
        at = batch._replace(active_set=forward.residuals or forward.primal)
    results = run(operation, at)
    if _names_an_active_set(operation):  # which has many names, so compare its Jacobian
        at = batch._replace(active_set=results.residuals)
        results = results._replace(residuals=_plain(operation.linearized(), at))
    if operation.has_gradient:  # at the scale of the row, like all else
        results = results._replace(residuals=[a * results.value for a in results.residuals])
    return [np.asarray(a, np.float32) for a in jax.tree.leaves(results)]


def _off_kinks(operation: Operation, batch: Operands, sizes: np.ndarray) -> Operands:
    """Zeroes the tangent of a row whose Jacobian a rounding of ‖w‖ would change.

    The kernel may take either side there, as XLA's square root is approximate.
    """
    wide = jax.tree.map(lambda a: a.astype(np.float32), batch)
    z, w = map(np.asarray, operation.split(wide.point))
    sides = []
    for factor in (1 - _NUDGE, 1 + _NUDGE):
        point = (z, w * factor) if len(wide.point) == 2 else (np.append(z, w * factor, -1),)
        outputs = _outputs(_plain, operation, wide._replace(point=point))
        sides.append(np.nan_to_num(np.concatenate(outputs, axis=-1) / sizes))
    differs = (abs(sides[0] - sides[1]) > _NUDGE**0.5).any(axis=-1, keepdims=True)
    return batch._replace(tangent=tuple(np.where(differs, 0 * a, a) for a in batch.tangent))


def _compare(kernel: _Kernel, device: jax.Device) -> None:
    """Raises if the kernel does, or if it disagrees with XLA."""
    batch, sizes = _batch(kernel)
    with jax.default_device(device), jax.transfer_guard("allow"), for_kernels(batch):
        if _names_an_active_set(kernel.operation):
            batch = _off_kinks(kernel.operation, batch, sizes)
        got, expected = (_outputs(run, kernel.operation, batch) for run in (_fused, _plain))
    tolerance = 2 * float(jnp.finfo(kernel.dtype).eps) + 64 * float(
        np.finfo(np.float32).eps
    )
    for a, b in zip(got, expected, strict=True):
        unit = 1 if kernel.operation.kind == "contains" else sizes
        close = np.isclose(a / unit, b / unit, tolerance, tolerance, equal_nan=True)
        if not close.all():
            raise ArithmeticError(
                f"{np.sum(~close)} of {close.size} numbers disagree with XLA's, such as "
                f"{a[~close][0]} for {b[~close][0]}."
            )
