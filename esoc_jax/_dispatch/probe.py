"""Tries a GPU kernel on the device at hand before it becomes the default there."""

import functools
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._algorithms import Operands, Operation, Results
from .._backends import pallas, xla
from .._base.settings import VARIABLE

_NUMBERS = 20_000  # in the batch: several blocks of any kernel


class _Kernel(NamedTuple):
    """All that tells one kernel from another, but for the number of rows."""

    operation: Operation
    widths: tuple[int, ...]
    dtype: np.dtype
    slope_axes: int  # none, (p,) or (rows, p)


def passes(operation: Operation, types: Operands, device: jax.Device) -> bool:
    widths = tuple(each.shape[-1] for each in types.point)
    slope_axes = 0 if types.slopes is None else min(types.slopes.ndim, 2)
    return _verdict(_Kernel(operation, widths, types.point[0].dtype, slope_axes), device)


@functools.cache
def _verdict(kernel: _Kernel, device: jax.Device) -> bool:
    # A new thread is outside the caller's traces, meshes and MLIR context.
    with ThreadPoolExecutor(1) as thread:
        error = thread.submit(_compare, kernel, device).exception()
    if error is not None:
        p = kernel.operation.p
        warnings.warn(
            f"esoc-jax is using implementation='xla' for {kernel.operation.kind} with p = "
            f"{p} and q = {sum(kernel.widths) - p} in {kernel.dtype}, because its kernel "
            f"failed a check on {device.device_kind}. {type(error).__name__}: {error}\n"
            f"Please report this. {VARIABLE}=xla skips the kernel and its check.",
            RuntimeWarning,
            stacklevel=2,
        )
    return error is None


def _batch(kernel: _Kernel) -> tuple[Operands, np.ndarray]:
    """Rows in every case, with a mask, a NaN and extreme scales; and each row's size."""
    p, sign = kernel.operation.p, -1 if kernel.operation.negate else 1
    q = sum(kernel.widths) - p
    rows = _NUMBERS // (p + q) + 10 | 1
    rng = np.random.default_rng(0)
    w = rng.standard_normal((rows, q))
    r = np.linalg.norm(w, axis=1, keepdims=True) + (q == 0)
    z = r * (rng.choice([-1.7, 0.1, 0.4, 2.3], (rows, 1)) + rng.random((rows, p)) / 2)
    size = np.ones((rows, 1))
    if kernel.dtype != np.float16:
        size[2:4, 0] = 1e-25, 1e25
    z[0, 0], z[1, -1] = np.inf, np.nan

    def as_point(s: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(
            np.split(s.astype(kernel.dtype), [p][: len(kernel.widths) - 1], axis=1)
        )

    operands = Operands(as_point(sign * size * np.hstack([z, w])))  # type: ignore[arg-type]
    if kernel.slope_axes:
        slopes = rng.uniform(0.7, 1.4, (rows, p)[-kernel.slope_axes :]).astype(np.float32)
        operands = operands._replace(slopes=slopes)  # type: ignore[arg-type]
    tangent = as_point(size * r * rng.uniform(-1, 1, (rows, p + q)))
    return operands._replace(tangent=tangent), size * r


def _compare(kernel: _Kernel, device: jax.Device) -> None:
    """Raises if the kernel does, or if it disagrees with XLA."""
    operation = kernel.operation
    portable = partial(xla.run, platform=None)

    def outputs(fused: bool, operands: Operands) -> list[jax.Array]:
        run = partial(pallas.run, platform="cuda") if fused else portable
        at = operands._replace(tangent=None)
        if operation.kind == "jacobian_product":
            projection = replace(operation, kind="project", residuals=True)
            at = operands._replace(active_set=portable(projection, operands=at).residuals)
        results: Results = run(operation, operands=at)
        if operation.residuals:  # one active set has many names, so compare its Jacobian
            at = operands._replace(active_set=results.residuals)
            results = results._replace(
                residuals=portable(operation.linearized(), operands=at)
            )
        return [a.astype(jnp.float32) for a in jax.tree.leaves(results)]

    batch, sizes = _batch(kernel)
    with (
        jax.default_device(device),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
    ):
        got, expected = (
            jax.device_get(jax.jit(partial(outputs, fused))(batch))
            for fused in (True, False)
        )
    tolerance = 2 * float(jnp.finfo(kernel.dtype).eps) + 64 * float(
        np.finfo(np.float32).eps
    )
    for a, b in zip(got, expected, strict=True):
        close = np.isclose(a / sizes, b / sizes, tolerance, tolerance, equal_nan=True)
        if not close.all():
            raise ArithmeticError(
                f"{np.sum(~close)} of {close.size} numbers disagree with XLA's, such as "
                f"{a[~close][0]} for {b[~close][0]}."
            )
