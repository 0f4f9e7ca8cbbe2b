"""The Python side of the C++ kernel in `src`."""

import ctypes
import functools
import threading
import warnings
from importlib import resources
from typing import Any

import jax
import numpy as np

from ..._algorithms.operations import Operands, Operation, Results

_TARGET = "esoc_jax_kernel"
_KINDS = ("project", "jacobian_product", "monotone")  # as Operation in task.h
_lock = threading.Lock()


@functools.cache
def _load() -> ctypes.CDLL | str:
    path = resources.files(__package__) / "libesoc_kernel.so"
    remedy = (
        "To get it, install a C++17 compiler (GCC or Clang), then run "
        "`pip install --force-reinstall --no-deps --no-cache-dir .` in the esoc-jax "
        "sources. Add -e to run Python from that folder."
    )
    if not path.is_file():
        return f"the fast CPU kernel was not built. {remedy}"
    try:
        library = ctypes.CDLL(str(path))
        library.EsocVariant.restype = ctypes.c_char_p
        handler = jax.ffi.pycapsule(library.EsocKernel)
        # Once the backend runs, XLA checks a handler at once. Before, a handler that
        # it refuses would stop the backend from starting.
        jax.devices()
        jax.ffi.register_ffi_target(_TARGET, handler, platform="cpu")
    except (OSError, AttributeError, RuntimeError) as error:
        return f"the fast CPU kernel failed to load ({error}). {remedy}"
    return library


def load() -> Any:
    """The library, or the reason why there is none."""
    with _lock:
        return _load()


def obstacle() -> str | None:
    library = load()
    return library if isinstance(library, str) else None


@functools.cache
def is_ready_or_warn() -> bool:
    if reason := obstacle():
        message = f"esoc-jax is using implementation='xla', because {reason}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return reason is None


def run(operation: Operation, operands: Operands) -> Results:
    point = operands.point
    flags = (  # as Flag in ffi.cc
        len(point) == 1,
        operation.negate,
        operation.has_primal,
        operation.has_dual,
        operands.slopes is not None,
        operation.active_set,
    )
    result_types, structure = jax.tree.flatten(
        operation.result_types(map(jax.typeof, point))
    )
    results = jax.ffi.ffi_call(_TARGET, result_types)(
        *jax.tree.leaves(operands),
        operation=np.int64(_KINDS.index(operation.kind)),
        p=np.int64(operation.p),
        q=np.int64(sum(a.shape[-1] for a in point) - operation.p),
        flags=np.int64(sum(flag << bit for bit, flag in enumerate(flags))),
    )
    return jax.tree.unflatten(structure, results)
