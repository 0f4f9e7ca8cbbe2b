"""Writes the library's cones with equations, inequalities and second order cones.

    cone        inequalities      second order cone   new variables
    extended    x_i - a_i t       (t, u)              t
    its dual    y_i               (a'y, v)
    monotone    x_i - x_(i+1)     (x_p, u)
    its dual    r_i               (r_p, v)            r, with y_i = r_i - r_(i-1)

This is `lifting.h` for sparse matrices, which partial sums would fill. An extended cone
with p = 1 needs neither t nor an inequality.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from .....cones._blocks import BlockKind, Blocks

Numbers: TypeAlias = np.ndarray
_ENTRYWISE = BlockKind.ZERO, BlockKind.FREE, BlockKind.NONNEGATIVE


class _Group(NamedTuple):
    """Factors of one kind and shape. Each array has a row of indices for each."""

    kind: BlockKind
    x: Numbers  # among the user's entries
    u: Numbers
    equations: Numbers  # among the lifted rows
    inequalities: Numbers
    cone: Numbers
    variables: Numbers  # among the new ones


def _counts(kind: BlockKind, p: int, q: int) -> tuple[int, int, int, int]:
    """The equations, inequalities, rows of the cone and new variables of one factor."""
    return {
        BlockKind.ZERO: (p, 0, 0, 0),
        BlockKind.FREE: (0, 0, 0, 0),
        BlockKind.NONNEGATIVE: (0, p, 0, 0),
        BlockKind.EXTENDED: (0, p * (p > 1), q + 1, int(p > 1)),
        BlockKind.EXTENDED_DUAL: (0, p * (p > 1), q + 1, 0),
        BlockKind.MONOTONE: (0, p - 1, q + 1, 0),
        BlockKind.MONOTONE_DUAL: (p, p - 1, q + 1, p),
    }[kind]


def _groups(blocks: Blocks) -> tuple[list[_Group], Numbers]:
    """Also returns the totals of `_counts`."""
    shapes, which = np.unique(blocks, axis=0, return_inverse=True)
    which = which.ravel()  # NumPy 2.0 gives it a second axis
    counts = np.array([_counts(*shape) for shape in shapes.tolist()])[which]
    totals, dims = counts.sum(0), blocks[:, 1:].sum(1)
    starts = counts.cumsum(0) - counts + [0, totals[0], totals[0] + totals[1], 0]
    entries = dims.cumsum() - dims
    groups = []
    for index, (kind, p, q) in enumerate(shapes.tolist()):
        members = which == index
        first = entries[members, None]
        parts = (
            starts[members, i, None] + np.arange(count)
            for i, count in enumerate(_counts(kind, p, q))
        )
        groups.append(
            _Group(BlockKind(kind), first + np.arange(p), first + p + np.arange(q), *parts)
        )
    return groups, totals


def _terms(group: _Group, slopes: Numbers, m: int) -> Iterator[tuple]:
    """Lifted rows, the entries they take, and factors. New variables follow entry m."""
    kind, x, u, equations, inequalities, cone, variables = group
    head, new, count = cone[:, :1], m + variables, inequalities.shape[1]
    yield cone[:, 1:], u, 1
    yield equations, x[:, : equations.shape[1]], 1
    if kind == BlockKind.MONOTONE_DUAL:
        yield from [(equations, new, -1), (equations[:, 1:], new[:, :-1], 1)]
        x = new
    yield inequalities, x[:, :count], 1
    if kind == BlockKind.EXTENDED and count:
        yield from [(inequalities, new, -slopes[x]), (head, new, 1)]
    elif kind in (BlockKind.EXTENDED, BlockKind.EXTENDED_DUAL):
        yield head, x, 1 / slopes[x] if kind == BlockKind.EXTENDED else slopes[x]
    elif kind in (BlockKind.MONOTONE, BlockKind.MONOTONE_DUAL):
        yield head, x[:, -1:], 1
    if kind == BlockKind.MONOTONE:
        yield inequalities, x[:, 1:], -1


def _scaled(matrix: Any, rows: Numbers, columns: Numbers, shape: tuple) -> sp.csr_array:
    """Of an array or a SciPy matrix."""
    matrix = sp.coo_array(matrix)
    kept = matrix.data != 0
    i, j = matrix.row[kept], matrix.col[kept]
    return sp.csr_array((rows[i] * matrix.data[kept] * columns[j], (i, j)), shape)


class Lifted:
    """Minimize ½ x'Px + c'x with h - Gx in equations, inequalities, and then cones.

    The user's variables come first in x. A row whose h is not finite is masked.
    `linear` counts the rows before the cones, and `heads` has each cone's first row.
    """

    def __init__(
        self,
        blocks: Blocks,
        P: Any,
        c: Numbers,
        A: Any,
        b: Numbers,
        slopes: Numbers,
        units: tuple[Numbers, Numbers, float, float],
    ) -> None:
        groups, (self.equations, self.inequalities, in_cones, added) = _groups(blocks)
        self.cone_sizes = blocks[~np.isin(blocks[:, 0], _ENTRYWISE), 2] + 1
        self.linear = self.equations + self.inequalities
        self.heads = self.linear + self.cone_sizes.cumsum() - self.cone_sizes
        self.n, m = len(c), len(b)
        terms = (
            np.broadcast_arrays(*a) for each in groups for a in _terms(each, slopes, m)
        )
        rows, entries, factors = (
            np.concatenate(a, axis=None) for a in zip(*terms, strict=True)
        )
        shape = self.linear + in_cones, m + added
        both = sp.csr_array((factors.astype(float), (rows, entries)), shape)
        self.map, in_new = both[:, :m], both[:, m:]

        rows, columns, primal, dual = units
        size = self.n + added
        b = rows * b / primal
        self.G, self.h = self.map @ _scaled(A, rows, columns, (m, size)), self.map @ b
        if added:
            self.G = sp.hstack([self.G[:, : self.n], -in_new], "csr")
        self.c = np.pad(columns * c / dual, (0, added))
        self.P = _scaled(P, columns * (primal / dual), columns, (size, size))
        for group in groups:  # what follows a mask in a partial sum is masked too
            if group.kind == BlockKind.MONOTONE_DUAL:
                is_masked = np.isinf(b[group.x]).cumsum(1) > 0
                self.h[group.equations[is_masked]] = np.inf
