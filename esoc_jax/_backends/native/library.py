"""The Python side of the C++ kernel in `src`."""

import ctypes
import functools
import math
import threading
import warnings
from importlib import resources
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._algorithms import Operands, Operation, Point, Results
from ..._algorithms.exact.membership import default_tolerances
from ..slabs import Slabs

_TARGET, CONIC_TARGET = "esoc_jax_kernel", "esoc_jax_conic"
FACTORS_TARGET = "esoc_jax_factors"
# Rows past these lengths are better read along their length, after a transposition:
_MAX_SLAB_WIDTH = 8192
_MAX_WIDTH_OF_FEW_SLABS = 4096  # if there are too few slabs for the threads to share
_MAX_WIDTH_OF_THIN_SLABS = 256  # if too few rows lie side by side to fill a vector
_FEW_SLABS, _THIN_SLAB = 4, 3
TILE = 16  # rows that fill the widest vector
_lock = threading.Lock()


_REMEDY = (
    "To build it for the installed JAX, get a C++17 compiler (GCC or Clang), and in "
    "the esoc-jax sources run `pip install scikit-build-core cmake ninja && "
    "ESOC_KERNEL=require pip install --no-build-isolation --force-reinstall --no-deps "
    "--no-cache-dir .`. Add -e to run Python from that folder."
)


def _open() -> ctypes.CDLL | str:
    """Registers the kernel, which a stored executable needs before anything is lowered.

    XLA looks at handlers when its backend starts, and does not start if it refuses one.
    So this one claims XLA's own version of the FFI, and `load` asks for the real verdict.
    """
    path = resources.files(__package__) / "libesoc_kernel.so"
    if not path.is_file():
        return f"the fast CPU kernel was not built. {_REMEDY}"
    try:
        library = ctypes.CDLL(str(path))
        library.EsocVariant.restype = ctypes.c_char_p
        library.EsocSetHost.restype = None
        if library.EsocVariant() is None:
            return f"the fast CPU kernel was built for another processor. {_REMEDY}"
        for target, handler in (
            (_TARGET, library.EsocKernelOfAnyVersion),
            (FACTORS_TARGET, library.EsocFactorsOfAnyVersion),
            (CONIC_TARGET, library.EsocConicOfAnyVersion),
        ):
            jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(handler))
    except (OSError, AttributeError, RuntimeError) as error:
        return f"the fast CPU kernel failed to load ({error}). {_REMEDY}"
    return library


_library = _open()


@functools.cache
def _checked() -> ctypes.CDLL | str:
    if isinstance(_library, str):
        return _library
    try:
        jax.devices()  # once the backend runs, XLA judges a handler at once
        jax.ffi.register_ffi_target(
            f"{_TARGET}_check", jax.ffi.pycapsule(_library.EsocKernel)
        )
    except RuntimeError as error:
        return f"this JAX refuses the fast CPU kernel ({error}). {_REMEDY}"
    return _library


def load() -> Any:
    """The library, or the reason why there is none."""
    with _lock:
        return _checked()


def set_host(host: object) -> None:
    """Hands the conic solver its way back into Python. It starts no backend."""
    if not isinstance(_library, str):
        _library.EsocSetHost(host)


def obstacle() -> str | None:
    library = load()
    return library if isinstance(library, str) else None


@functools.cache
def is_ready_or_warn() -> bool:
    if reason := obstacle():
        message = f"esoc-jax is using implementation='xla', because {reason}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return reason is None


def _reads_slabs(operation: Operation, point: Point) -> bool:
    slabs, width = Slabs.of(operation, point), max(operation.p, operation.q(point))
    outer, inner = math.prod(slabs.before), slabs.inner
    if operation.family.is_ordered:
        return False
    if not isinstance(outer * inner, int):  # a symbolic batch
        return width <= _MAX_SLAB_WIDTH
    if inner < _THIN_SLAB or outer * inner < TILE:
        return width <= _MAX_WIDTH_OF_THIN_SLABS
    return width <= (_MAX_WIDTH_OF_FEW_SLABS if outer < _FEW_SLABS else _MAX_SLAB_WIDTH)


def run(operation: Operation, operands: Operands) -> Results:
    assert operation.routine.kernel_id is not None
    point = operands.point
    slabs = Slabs.of(operation, point, _reads_slabs(operation, point))
    if operands.lower is not None and operands.upper is not None:
        bounds = operands.lower, operands.upper
        lower, upper = (jnp.broadcast_to(a, (*a.shape[:-1], operation.p)) for a in bounds)
        operands = operands._replace(lower=lower, upper=upper)
    flags = (  # as Flag in binding.h
        len(point) == 1,
        operation.negate,
        operation.has_primal,
        operation.has_dual,
        operands.slopes is not None,
        operation.residuals,
        operation.has_value,
        slabs.inner != 1,
    )
    rtol, atol = default_tolerances(point[0].dtype, operation.q(point))
    result_types, structure = jax.tree.flatten(slabs.result_types(operation, point))
    results = jax.ffi.ffi_call(_TARGET, result_types)(
        *jax.tree.leaves(slabs.arrange(operands)),
        operation=np.int64(operation.routine.kernel_id),
        p=np.int64(operation.p),
        q=np.int64(operation.q(point)),
        rtol=np.float64(rtol),
        atol=np.float64(atol),
        flags=np.int64(sum(flag << bit for bit, flag in enumerate(flags))),
    )
    return slabs.restore(jax.tree.unflatten(structure, results))
