"""What the kernel asks of Python while it runs: an ordering, and Clarabel's answer.

`conic_host.h` has the other side. Nothing here may touch JAX, whose threads are waiting.
"""

import atexit
import ctypes
import logging
import os
from collections.abc import Callable
from contextlib import suppress
from ctypes import POINTER, c_bool, c_double, c_int32, c_int64
from pathlib import Path
from typing import Any

import numpy as np

from ...._backends import native
from ..equilibration import Scaling

_SHARE_OF_MEMORY = 0.75  # that one call may take
_USUAL_MEMORY = 16 << 30  # where the system does not tell
_CONTAINER_LIMITS = (
    "/sys/fs/cgroup/memory.max",
    "/sys/fs/cgroup/memory/memory.limit_in_bytes",
)

_Ints, _Doubles = POINTER(c_int32), POINTER(c_double)


class _MatrixView(ctypes.Structure):
    _fields_ = [
        ("values", _Doubles),
        ("starts", _Ints),
        ("columns", _Ints),
        ("stride", c_int64),
    ]


class _Question(ctypes.Structure):
    _fields_ = [
        *(
            (a, c_int32)
            for a in ("n", "m", "block_count", "is_single", "effort", "max_steps")
        ),
        ("blocks", _Ints),
        *((a, _MatrixView) for a in ("P", "A")),
        *((a, _Doubles) for a in ("c", "b", "slopes", "rows", "columns")),
        *((a, c_double) for a in ("primal", "dual")),
        *((a, _Doubles) for a in ("x", "y")),
        *((a, c_int32) for a in ("claim", "steps")),
    ]


_Order = ctypes.CFUNCTYPE(c_bool, c_int32, _Ints, _Ints, _Ints)
_Ask = ctypes.CFUNCTYPE(c_bool, POINTER(_Question))


class _Host(ctypes.Structure):
    _fields_ = [("order", _Order), ("ask_clarabel", _Ask), ("memory_bytes", c_double)]


def _view(pointer: Any, count: int) -> np.ndarray:
    return np.ctypeslib.as_array(pointer, (count,))


def _order(size: int, starts: Any, neighbours: Any, positions: Any) -> None:
    """By minimum degree. SciPy gives its order only with factors, which drop all fill."""
    import scipy.sparse as sp  # it takes a while to import, and dense problems do without
    from scipy.sparse.linalg import spilu

    starts = _view(starts, size + 1)
    neighbours = _view(neighbours, starts[-1])
    graph = sp.csc_array((np.ones(len(neighbours)), neighbours, starts), (size, size))
    _view(positions, size)[:] = spilu(
        sp.csc_matrix(graph + size * sp.eye_array(size)),
        drop_tol=1,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    ).perm_c


def _matrix(view: _MatrixView, rows: int, columns: int) -> Any:
    import scipy.sparse as sp

    if not view.values:
        return sp.coo_array((rows, columns))
    if not view.starts:
        return _view(view.values, rows * view.stride).reshape(rows, -1)[:, :columns]
    starts = _view(view.starts, rows + 1)
    if not starts[-1]:
        return sp.coo_array((rows, columns))
    entries = _view(view.values, starts[-1]), _view(view.columns, starts[-1])
    return sp.csr_array((*entries, starts), (rows, columns))


def _ask_clarabel(pointer: Any) -> None:
    from .clarabel.call import solve
    from .clarabel.lifting import Lifted

    asked = pointer.contents
    n, m, dtype = asked.n, asked.m, np.dtype("f4" if asked.is_single else "f8")
    b, slopes, rows = (_view(a, m) for a in (asked.b, asked.slopes, asked.rows))
    units: Any = rows, _view(asked.columns, n), None, asked.primal, asked.dual
    lifted = Lifted(
        _view(asked.blocks, 3 * asked.block_count).reshape(-1, 3),
        *(_matrix(asked.P, n, n), _view(asked.c, n), _matrix(asked.A, m, n), b, slopes),
        Scaling(*units),
    )
    (x, y, _), asked.claim, asked.steps = solve(
        lifted, asked.effort, asked.max_steps, dtype
    )
    _view(asked.x, n)[:], _view(asked.y, m)[:] = x, y


def _reporting(routine: Callable[..., None]) -> Callable[..., bool]:
    """An exception cannot pass through C++. The kernel goes on without the answer."""

    def call(*arguments: object) -> bool:
        try:
            with np.errstate(all="ignore"):
                routine(*arguments)
        except BaseException:  # Clarabel's panics are no Exceptions
            logging.getLogger("esoc_jax").exception("The solver goes on without an answer.")
            return False
        return True

    return call


def _memory_bytes() -> float:
    limits = []
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return _SHARE_OF_MEMORY * min(limits, default=_USUAL_MEMORY)


HOST = _Host(_Order(_reporting(_order)), _Ask(_reporting(_ask_clarabel)), _memory_bytes())
native.set_host(ctypes.byref(HOST))
atexit.register(native.set_host, None)  # a call into a Python that is ending would hang
