"""Solves the linearized conditions on the constraints that a point presses on.

This is `face.h` and `face_system.h` for sparse matrices, with SuperLU.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ...._common import by_bits
from ...._constants import (
    MAX_REFINEMENTS,
    SETTLED,
    SLOWEST_RATE,
    SOLVE_ROUNDING,
    UNPIVOTED_SHIFT_BY_BITS,
)
from ...._linear import ladder_of_shifts
from ...factorization import Inversion
from .lifting import Lifted, Numbers

Inverse = Callable[[Numbers], Numbers]
_PIVOT_THRESHOLD = 0.01  # a diagonal entry of this share keeps its place, which saves fill


def _face(lifted: Lifted, v: Numbers) -> tuple[sp.csr_array, Numbers, sp.csr_array]:
    """The face's rows as combinations of the lifted ones, their compliances, and `free`.

    A curved cone gives its normal, and its tail's rows. Those do not resist a move along
    the tail itself, which a column of `free` stands for.
    """
    sizes, linear, heads = lifted.cone_sizes, lifted.linear, lifted.heads
    cone_of = np.repeat(np.arange(len(sizes)), sizes)
    is_tail = np.arange(linear, len(v)) != heads[cone_of]
    head, tails = v[heads], v[linear:] * is_tail
    norms = np.sqrt(np.bincount(cone_of, tails**2, len(sizes)))
    is_curved = norms > abs(head)

    is_tied = (v == 0) & lifted.is_in_an_orthant()
    is_kept = (v > 0) | is_tied | (np.arange(len(v)) < lifted.equations)
    is_kept[linear:] = (norms > -head)[cone_of]
    is_kept &= np.isfinite(lifted.h)
    compliances = is_tied.astype(float)
    bent = np.flatnonzero(is_tail & is_curved[cone_of])
    compliances[linear + bent] = ((norms - head) / (norms + head))[cone_of[bent]]
    directions = tails[bent] / norms[cone_of[bent]]
    normals = sp.csr_array(
        (directions, (heads[cone_of[bent]], linear + bent)), (len(v),) * 2
    )
    free = sp.csr_array((directions, (linear + bent, cone_of[bent])), (len(v), len(sizes)))
    combinations = sp.eye_array(len(v), format="csr") + normals
    return combinations[is_kept], compliances[is_kept], free[is_kept][:, is_curved]


def _refined(
    matrix: sp.csc_array, inverse: Inverse, rhs: Numbers, eps: float
) -> tuple[Numbers, bool]:
    """The solution, and whether it is exact but for rounding."""
    x, last = np.zeros_like(rhs), np.inf
    for _ in range(MAX_REFINEMENTS):
        step = inverse(rhs - matrix @ x)
        x, before, last = x + step, last, float(abs(step).max())
        if not np.finfo(float).eps * abs(x).max() < last < SLOWEST_RATE * before:
            break
    sizes = abs(matrix) @ abs(x) + abs(rhs)
    sizes += max(last if last < SETTLED * abs(x).max() else 0, eps * sizes.max())
    misses = abs(rhs - matrix @ x)
    is_rounding = misses.max() <= SOLVE_ROUNDING * eps * abs(rhs).max()
    return x, bool(is_rounding or np.all(misses <= SOLVE_ROUNDING * eps * sizes))


def _inverse(
    matrix: sp.csc_array, signs: Numbers, shift: float, *, pivots: bool
) -> Inverse | None:
    """None if rounding has swallowed the shift."""
    # Pivots from P would form F P⁻¹ F', whose condition number is the square of F's.
    weights = np.where(pivots & (signs > 0), shift**0.5, 1)
    try:
        factors = splu(
            (sp.diags_array(weights) @ (matrix + sp.diags_array(shift * signs))).tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=_PIVOT_THRESHOLD * pivots,
            options={"SymmetricMode": True},
        )
    except RuntimeError:
        return None
    return lambda rhs: factors.solve(weights * rhs)


def _with_shifts(matrix: sp.csc_array, signs: Numbers, how: Inversion) -> Inverse:
    """As in `_linear.py`, after one try with no pivoting, which keeps factors sparse."""
    dtype, is_dual = how.data_dtype, signs > 0
    shifts = by_bits(UNPIVOTED_SHIFT_BY_BITS, dtype), *ladder_of_shifts(dtype)

    @cache
    def inverse_at(rung: int) -> Inverse | None:
        return _inverse(matrix, signs, shifts[rung], pivots=rung > 0)

    def solve(rhs: Numbers) -> Numbers:
        first = None
        largest = (abs(rhs[part]).max(initial=0) for part in (is_dual, ~is_dual))
        allowed = how.slack * np.where(is_dual, *largest)
        for inverse in filter(None, map(inverse_at, range(len(shifts)))):
            x, is_exact = _refined(matrix, inverse, rhs, float(np.finfo(dtype).eps))
            if is_exact or np.all(abs(rhs - matrix @ x) <= allowed):
                return x
            first = x if first is None else first
        return np.nan * rhs if first is None else first

    return solve


def solver_at(
    lifted: Lifted, y: Numbers, s: Numbers, how: Inversion
) -> Callable[[Numbers, Numbers], tuple[Numbers, Numbers]]:
    """A function of the dual and primal right-hand sides, which keeps its factors."""
    combinations, compliances, free = _face(lifted, lifted.lift(y, s))
    F = sp.hstack([combinations @ lifted.G, free], "csr")
    rows, columns = F.shape
    P = lifted.P.copy()
    P.resize(columns, columns)
    matrix = sp.block_array(
        [[P, F.T], [F, sp.diags_array(-compliances, shape=(rows, rows))]], format="csc"
    )
    restriction = combinations @ lifted.map
    inverse = _with_shifts(matrix, np.repeat([1.0, -1.0], [columns, rows]), how)

    def solve(dual: Numbers, primal: Numbers) -> tuple[Numbers, Numbers]:
        padded = np.pad(dual, (0, columns - len(dual)))
        solution = inverse(np.concatenate([padded, restriction @ primal]))
        return solution[: len(dual)], solution[columns:] @ restriction

    return solve
