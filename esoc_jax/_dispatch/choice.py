"""Which implementations exist, and which one serves a call."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from .._algorithms.operations import Operands, Operation, RowFunction
from .._backends import native, pallas, xla

_NAMES = ("xla", "native", "pallas")


def _obstacle(name: str, platform: str | None) -> str | None:
    if name == "pallas":
        return pallas.obstacle(platform)
    if name == "native" and platform != "cpu":
        return f"it runs on CPU only, not {platform or 'here'}. Pass implementation=None."
    return native.obstacle() if name == "native" else None


def _require(name: str, platform: str | None) -> None:
    if obstacle := _obstacle(name, platform):
        raise ValueError(f"implementation={name!r} is unavailable: {obstacle}")


def implementations() -> tuple[str, ...]:
    """The names that `implementation=` accepts on JAX's default device.

    Asking for a name that is missing raises an error that says why.

    Examples:
        >>> "xla" in esoc.implementations()
        True
    """
    device = jax.devices()[0]
    platform = device.platform
    if platform == "gpu":  # Mosaic GPU needs NVIDIA's Hopper or later
        capability = str(getattr(device, "compute_capability", "0")).split(".")[0]
        platform = "cuda" if capability.isdigit() and int(capability) >= 9 else None
    return tuple(name for name in _NAMES if _obstacle(name, platform) is None)


def check_implementation(name: str | None) -> None:
    """What can be checked before the platform is known."""
    if name is None:
        return
    if not isinstance(name, str) or name not in _NAMES:
        raise ValueError(
            f"implementation={name!r} is unknown. Pass one of {_NAMES}, or None for the "
            "best one."
        )
    _require(name, "cpu")


def check_size(operation: Operation | RowFunction, operands: Operands) -> None:
    if isinstance(operation, Operation) and operation.implementation == "pallas":
        pallas.check_size(operation, operands)


def choose(
    operation: Operation | RowFunction,
    types: Operands,
    platform: str | None,
    exporting: bool,
) -> tuple[Callable[[Operands], Any], bool]:
    """The kernel to lower for a platform, and whether XLA is unable to partition it."""
    if isinstance(operation, RowFunction):
        return lambda operands: operation.function(*operation.static, *operands.point), True
    name = operation.implementation
    if name is not None:
        _require(name, platform)
    # An exported program may be run where the native kernel is not installed.
    by_default = name is None and platform == "cpu" and not exporting
    if name == "native" or (by_default and native.is_ready_or_warn()):
        return partial(native.run, operation), True
    if name == "pallas" and pallas.serves(operation, types):
        return partial(pallas.run, operation, platform), True
    return partial(xla.run, operation, platform), xla.has_loop(operation)
