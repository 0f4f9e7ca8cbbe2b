"""Which kernels have passed, and how one is judged."""

import threading
import warnings
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ..._algorithms import Operands, Operation, Results
from ..._algorithms.products.table import OnFactors
from ..._backends import pallas
from ..._base.settings import VARIABLE, for_kernels
from . import one_cone, products
from .specimen import Specimen

_verdicts: dict[Specimen, bool] = {}
_lock = threading.Lock()


def passes(operation: Operation, types: Operands, devices: Sequence[jax.Device]) -> bool:
    """The devices are of one model, so any of them answers for all."""
    kernel = Specimen.of(operation, types)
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
    kernel = Specimen.of(operation, types)
    is_news, _verdicts[kernel] = _verdicts.get(kernel, True), False
    if is_news:
        warnings.warn(
            f"esoc-jax is using implementation='xla' for {kernel}, because its GPU kernel "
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


def _fused(operation: Operation, operands: Operands) -> Results:
    return jax.jit(partial(pallas.run, operation, "cuda"))(operands)


def _compare(kernel: Specimen, device: jax.Device) -> None:
    """Raises if the kernel does, or if it disagrees with XLA."""
    trial = products if isinstance(kernel.operation, OnFactors) else one_cone
    with jax.default_device(device), jax.transfer_guard("allow"), for_kernels(()):
        outcomes = list(trial.outcomes(kernel, _fused))
    stored, working = (float(jnp.finfo(each).eps) for each in (kernel.dtype, np.float32))
    tolerance = 2 * stored + 64 * working
    for a, b, unit in outcomes:
        close = np.isclose(a / unit, b / unit, tolerance, tolerance, equal_nan=True)
        if not close.all():
            raise ArithmeticError(
                f"{np.sum(~close)} of {close.size} numbers disagree with XLA's, such as "
                f"{a[~close][0]} for {b[~close][0]}."
            )
