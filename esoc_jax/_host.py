"""What the kernel asks of Python while it runs: an ordering, and Clarabel's answer.

`solvers/src/host.h` has the other side. Nothing here may touch JAX, whose threads are
waiting. It is handed over on import, as a stored executable may call it with no solver
imported.
"""

import atexit
import ctypes
import logging
from collections.abc import Callable
from ctypes import POINTER, c_bool, c_double, c_int32, c_int64
from typing import Any

import numpy as np

from ._backends import native
from ._base.memory import memory_limit

_SHARE_OF_MEMORY = 0.75  # that one call may take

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
    """By approximate minimum degree, which SciPy has as COLAMD.

    That orders the columns of M for the factor of M'M. So M gets a row for each edge, as in
    SYMAMD, and an identity that makes it square. The order comes only with factors, which
    here drop all their fill.
    """
    import scipy.sparse as sp  # it takes a while to import, and dense problems do without
    from scipy.sparse.linalg import spilu

    starts = _view(starts, size + 1)
    ends = np.repeat(np.arange(size), np.diff(starts)), _view(neighbours, starts[-1])
    count = size + starts[-1]
    places = np.tile(np.arange(size, count), 2), np.concatenate(ends)
    edges = sp.coo_array((np.full(len(places[0]), 0.25), places), (count, count))
    order = spilu(
        sp.csc_matrix(edges + sp.eye_array(count)),
        drop_tol=1,
        fill_factor=1,
        permc_spec="COLAMD",
        diag_pivot_thresh=0,
        relax=1,
        panel_size=1,
    ).perm_c
    _view(positions, size)[np.argsort(order[:size])] = np.arange(size)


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
    from .solvers._conic.methods.clarabel.call import solve
    from .solvers._conic.methods.clarabel.lifted import Lifted

    asked = pointer.contents
    n, m, dtype = asked.n, asked.m, np.dtype("f4" if asked.is_single else "f8")
    b, slopes, rows = (_view(a, m) for a in (asked.b, asked.slopes, asked.rows))
    units = rows, _view(asked.columns, n), asked.primal, asked.dual
    lifted = Lifted(
        _view(asked.blocks, 3 * asked.block_count).reshape(-1, 3),
        *(_matrix(asked.P, n, n), _view(asked.c, n), _matrix(asked.A, m, n), b, slopes),
        units,
    )
    (x, y), asked.claim, asked.steps = solve(lifted, asked.effort, asked.max_steps, dtype)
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


HOST = _Host(
    _Order(_reporting(_order)),
    _Ask(_reporting(_ask_clarabel)),
    _SHARE_OF_MEMORY * memory_limit(),
)
native.set_host(ctypes.byref(HOST))
atexit.register(native.set_host, None)  # a call into a Python that is ending would hang
