"""Which implementations exist, and which one serves a call."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NamedTuple

import jax

from .._algorithms import Operands, Operation, RowFunction
from .._algorithms.products.table import OnFactors
from .._backends import native, pallas, xla
from .._base.settings import VARIABLE, implementation_setting
from . import context, probe
from .partitioning import axes_left_to_xla

_NAMES = ("xla", "native", "pallas")


def _obstacle(
    name: str, platform: str | None, gpus: Sequence[jax.Device] = ()
) -> str | None:
    if name == "pallas":
        return pallas.obstacle(platform, gpus)
    if name == "native" and platform != "cpu":
        return f"it runs on CPU only, not {platform or 'here'}. Pass implementation=None."
    return native.obstacle() if name == "native" else None


def _require(name: str, platform: str | None, gpus: Sequence[jax.Device] = ()) -> None:
    if obstacle := _obstacle(name, platform, gpus):
        raise ValueError(f"implementation={name!r} is unavailable: {obstacle}")


def implementations() -> tuple[str, ...]:
    """The names that `implementation=` accepts on JAX's default device.

    Asking for a name that is missing raises an error that says why.

    Examples:
        >>> "xla" in esoc.implementations()
        True
    """
    missing = unavailable()
    return tuple(name for name in _NAMES if name not in missing)


def unavailable() -> dict[str, str]:
    """The names that JAX's default device cannot run, each with the reason."""
    devices = jax.local_devices()
    platform = "cuda" if devices[0].platform == "gpu" else devices[0].platform
    return {name: why for name in _NAMES if (why := _obstacle(name, platform, devices))}


def default_implementation(name: str | None) -> AbstractContextManager[None]:
    """A context in which `implementation=None` means `name`, also in cones and solvers.

    It holds for the current thread, and is part of `jax.jit`'s cache key. The variable
    `ESOC_IMPLEMENTATION`, read on import, sets it for the whole process.

    Args:
        name: `"xla"`, `"native"` or `"pallas"`; or `None`, to let the library choose.

    Examples:
        >>> with esoc.default_implementation("xla"):
        ...     print(*esoc.project([0.0], [4.0]))
        [2.] [2.]
    """
    check_implementation(name)
    return implementation_setting(name)


def check_implementation(name: str | None, source: str = "implementation") -> None:
    """What can be checked before the platform is known."""
    if name is None:
        return
    if not isinstance(name, str) or name not in _NAMES:
        raise ValueError(
            f"{source}={name!r} is unknown. Choose one of {_NAMES}, or leave it unset for "
            "the best one."
        )
    _require(name, "cpu")


def resolve(name: str | None) -> str | None:
    """The name, or the default for it. Call this when tracing, while that still holds."""
    if name is not None:
        return name
    check_implementation(implementation_setting.value, VARIABLE)
    return implementation_setting.value


def check_size(operation: Operation | RowFunction, operands: Operands) -> None:
    if isinstance(operation, Operation) and operation.implementation == "pallas":
        pallas.check_size(operation, operands)


class Choice(NamedTuple):
    name: str
    kernel: Callable[[Operands], Any]
    opaque: bool  # XLA cannot partition it
    fallback: "Choice | None" = None  # for a kernel that the user did not ask for


def why_not_fused() -> str | None:
    """What keeps the GPU's kernel from being the default of this whole process."""
    if jax.default_backend() != "gpu":
        return 'JAX sees no GPU. For one of NVIDIA\'s, run `pip install -U "jax[cuda13]"`.'
    if (name := resolve(None)) not in (None, "pallas"):
        return f"{VARIABLE} is {name!r}. Unset it."
    if jax.process_count() > 1:
        return (
            "several processes must compile one program, so none may decide alone. If "
            f"every host passes this check, set {VARIABLE}=pallas on all of them."
        )
    return pallas.obstacle_on_host(jax.local_devices())


def _gpu_kernel_is_safe(
    operation: Operation, types: Operands, ctx: context.Context
) -> bool:
    # Each process would probe for itself, and all must compile one program.
    if jax.process_count() > 1 and context.device_count(ctx) > 1:
        return False
    devices = context.attached_devices(ctx, "cuda")
    return not pallas.obstacle_on_host(devices) and probe.passes(operation, types, devices)


def _best(
    operation: Operation, types: Operands, platform: str | None, ctx: context.Context
) -> str:
    if platform == "cpu" and not context.may_be_exporting(ctx):
        is_native = native.is_ready_or_warn() and not xla.is_tiny(operation, types)
        return "native" if is_native else "xla"
    if (
        platform == "cuda"
        and pallas.suits_gpu(operation, types)
        and math.prod(axes_left_to_xla(platform, ctx)) == 1
        and _gpu_kernel_is_safe(operation, types, ctx)
    ):
        return "pallas"
    return "xla"


def choose(
    operation: Operation | RowFunction,
    types: Operands,
    platform: str | None,
    ctx: context.Context,
) -> Choice:
    """The kernel to lower. What an implementation has no kernel for is left to XLA."""
    automatic = axes_left_to_xla(platform, ctx)
    gpus = context.target_gpus(ctx) if platform == "cuda" else ()
    is_recent = bool(gpus) and all(map(pallas.is_ampere_or_later, gpus))
    kernel = partial(xla.run, operation, platform, is_ampere_or_later=is_recent)
    plain = Choice("xla", kernel, xla.has_loop(operation, platform))
    if math.prod(automatic) > 1 and not isinstance(operation, OnFactors):
        plain = Choice("xla", partial(xla.run_in_lockstep, operation), False)
    if isinstance(operation, RowFunction):
        return plain

    if operation.implementation is not None:
        _require(operation.implementation, platform, gpus)
    name = operation.implementation or _best(operation, types, platform, ctx)
    if name == "native" and operation.routine.kernel_id is not None:
        run: Any = native.run_on_factors if isinstance(operation, OnFactors) else native.run
        return Choice(name, partial(run, operation), True)
    is_refused = platform == "tpu" and automatic  # by Mosaic, which XLA cannot partition
    if name == "pallas" and pallas.serves(operation, types, platform) and not is_refused:
        fallback = None if operation.implementation else plain
        return Choice(name, partial(pallas.run, operation, platform), True, fallback)
    return plain
