"""Readers for public sets of problems. `docs/performance.md` says where to get them."""

import gzip
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import clarabel
import highspy
import jax.numpy as jnp
import numpy as np
import scipy.io
import scipy.sparse

from esoc_jax import cones
from esoc_jax.solvers import Status

NO_BOUND = 1e20


class Ranged(NamedTuple):
    """Minimize x'Px / 2 + c'x + constant, with low <= Ax <= high."""

    P: Any
    c: np.ndarray
    A: Any
    low: np.ndarray
    high: np.ndarray
    constant: float

    def conic(self, *, keep_huge_bounds: bool = False) -> tuple[Any, ...]:
        """The arguments of `solve_conic`."""
        P, c, A, low, high, _ = self
        equal = low == high
        above, below = (
            ~equal & (keep_huge_bounds | (abs(a) < 0.99 * NO_BOUND)) for a in (high, low)
        )
        rows = scipy.sparse.vstack([A[equal], A[above], -A[below]])
        b = np.concatenate([high[equal], high[above], -low[below]])
        count = int(equal.sum())
        return (
            P,
            c,
            rows,
            b,
            cones.Product(cones.Zero(count), cones.Nonnegative(len(b) - count)),
        )

    def clarabel(self, gap: float = 1e-8) -> Callable[[], Any]:
        P, c, A, b, _ = self.conic()
        count = int(np.sum(self.low == self.high))
        return clarabel_on(P, c, A, b, (count, len(b) - count, []), gap)


def clarabel_on(
    P: Any, c: Any, A: Any, b: Any, rows: tuple[Any, ...], gap: float = 1e-8
) -> Callable[[], Any]:
    """Sets up and solves. `rows` has the cones' sizes, and the gap is Clarabel's own."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = gap
    kinds = [clarabel.ZeroConeT(rows[0]), clarabel.NonnegativeConeT(rows[1])]
    kinds += map(clarabel.SecondOrderConeT, rows[2])
    P = scipy.sparse.csc_matrix((len(c),) * 2) if P is None else scipy.sparse.triu(P)
    P, A = map(scipy.sparse.csc_matrix, (P, A))
    return lambda: clarabel.DefaultSolver(P, c, A, b, kinds, settings).solve()


def maros_meszaros(path: Path) -> tuple[Ranged, Status, float]:
    """The problem, and its status and optimum according to Clarabel."""
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        data = scipy.io.loadmat(path)
    P, A = (scipy.sparse.csr_array(data[name], dtype=float) for name in "PA")
    c, low, high = (data[name].astype(float).ravel() for name in "qlu")
    problem = Ranged(P, c, A, low, high, float(data["r"].item()))
    return problem, Status.SOLVED, problem.clarabel(1e-11)().obj_val + problem.constant


def netlib(path: Path) -> tuple[Ranged, Status, float]:
    """The problem, and its status and optimum according to HiGHS."""
    highs = highspy.Highs()
    highs.silent()
    with tempfile.NamedTemporaryFile(suffix=".mps") as plain:
        Path(plain.name).write_bytes(gzip.decompress(path.read_bytes()))
        highs.readModel(plain.name)
    lp = highs.getLp()
    entries = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
    A = scipy.sparse.csc_array(entries, (lp.num_row_, lp.num_col_))
    A = scipy.sparse.vstack([A, scipy.sparse.eye_array(lp.num_col_)], "csr")
    low = np.maximum(np.append(lp.row_lower_, lp.col_lower_), -NO_BOUND)
    high = np.minimum(np.append(lp.row_upper_, lp.col_upper_), NO_BOUND)
    problem = Ranged(None, np.array(lp.col_cost_), A, low, high, lp.offset_)
    highs.run()
    if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
        return problem, Status.SOLVED, highs.getObjectiveValue()
    return problem, Status.INFEASIBLE, np.inf


def ranged_problems(folders: list[Path]) -> Iterator[tuple[str, Ranged, Status, float]]:
    for folder in folders:
        for pattern, read in (("*.mat", maros_meszaros), ("*.mps.gz", netlib)):
            for path in sorted(folder.rglob(pattern)):
                yield path.name.split(".")[0], *read(path)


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
