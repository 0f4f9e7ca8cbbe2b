"""Readers for two public sets of problems. `docs/performance.md` says where to get them."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import clarabel
import jax.numpy as jnp
import numpy as np
import scipy.io
import scipy.sparse

from esoc_jax import cones

NO_BOUND = 1e20


def maros_meszaros(
    path: Path, keep_huge_bounds: bool
) -> tuple[tuple[Any, ...], int, float]:
    """The solver's arguments, the number of equations, and the objective's constant."""
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        data = scipy.io.loadmat(path)
    P, A = (scipy.sparse.csr_array(data[name], dtype=float) for name in "PA")
    q, low, high = (data[name].astype(float).ravel() for name in "qlu")
    equal = low == high
    above, below = (
        ~equal & (keep_huge_bounds | (abs(a) < 0.99 * NO_BOUND)) for a in (high, low)
    )
    rows = scipy.sparse.vstack([A[equal], A[above], -A[below]])
    b = np.concatenate([high[equal], high[above], -low[below]])
    count = int(equal.sum())
    cone = cones.Product(cones.Zero(count), cones.Nonnegative(len(b) - count))
    return (P, q, rows, b, cone), count, float(data["r"].item())


def clarabel_on(path: Path) -> Callable[[], Any]:
    """Sets up and solves a Maros-Meszaros problem, without its huge bounds."""
    (P, q, A, b, _), equations, _ = maros_meszaros(path, False)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    kinds = [clarabel.ZeroConeT(equations), clarabel.NonnegativeConeT(len(b) - equations)]
    P, A = map(scipy.sparse.csc_matrix, (scipy.sparse.triu(P), A))
    return lambda: clarabel.DefaultSolver(P, q, A, b, kinds, settings).solve()


def relaxed_law(r: Any, args: Any) -> Any:
    W, q, _ = args
    return W @ r + q


def coulombs_law(r: Any, args: Any) -> Any:
    u = relaxed_law(r, args).reshape(-1, 3)
    return u.at[:, 0].add(args[2] * jnp.linalg.norm(u[:, 1:], axis=1)).ravel()


def friction(path: Path) -> tuple[cones.Cone, tuple[np.ndarray, ...]]:
    """The cone of the contact forces, and the arguments of either law.

    The file holds `W`, `q` and `mu`. A contact has three entries, the normal one first.
    """
    data = np.load(path)
    cone = cones.Product(*(cones.ExtendedSecondOrder(1, 2, 1 / mu) for mu in data["mu"]))
    return cone, (data["W"], data["q"], data["mu"])
