"""Writes the library's cones with equations, inequalities and second order cones.

    cone        inequalities      second order cone   new variables
    extended    x_i - a_i t       (t, u)              t
    its dual    y_i               (a'y, v)
    monotone    x_i - x_(i+1)     (x_p, u)
    its dual    r_i               (r_p, v)            r, with y_i = r_i - r_(i-1)

`lifting.h` writes partial sums in place of r. An extended cone with p = 1 needs neither t
nor an inequality.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ....cones._blocks import BlockKind, Blocks

Numbers: TypeAlias = np.ndarray
_ENTRYWISE = BlockKind.ZERO, BlockKind.FREE, BlockKind.NONNEGATIVE
_EXTENDED = BlockKind.EXTENDED, BlockKind.EXTENDED_DUAL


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


def _terms(group: _Group, m: int) -> Iterator[tuple]:
    """The fields of `Terms`. New variables follow entry m."""
    kind, x, u, equations, inequalities, cone, variables = group
    head, new, count = cone[:, :1], m + variables, inequalities.shape[1]
    slope, reciprocal = 1 + x, 1 + m + x
    yield cone[:, 1:], u, 1, 0
    yield equations, x[:, : equations.shape[1]], 1, 0
    if kind == BlockKind.MONOTONE_DUAL:
        yield from [(equations, new, -1, 0), (equations[:, 1:], new[:, :-1], 1, 0)]
        x = new
    yield inequalities, x[:, :count], 1, 0
    if kind == BlockKind.EXTENDED and count:
        yield from [(inequalities, new, -1, slope), (head, new, 1, 0)]
    elif kind in _EXTENDED:
        yield head, x, 1, reciprocal if kind == BlockKind.EXTENDED else slope
    elif kind in (BlockKind.MONOTONE, BlockKind.MONOTONE_DUAL):
        yield head, x[:, -1:], 1, 0
    if kind == BlockKind.MONOTONE:
        yield inequalities, x[:, 1:], -1, 0


class Terms(NamedTuple):
    """A sparse matrix from entries to lifted rows, whose numbers depend on the slopes."""

    rows: Numbers
    entries: Numbers
    signs: Numbers
    sizes: Numbers  # as places in [1, slopes, 1 / slopes]

    @classmethod
    def of(cls, groups: list[_Group], m: int) -> "Terms":
        terms = (np.broadcast_arrays(*a) for each in groups for a in _terms(each, m))
        return cls(*(np.concatenate(a, axis=None) for a in zip(*terms, strict=True)))

    def factors(self, slopes: Any, xp: Any = np) -> Any:
        table = xp.concatenate([np.ones(1, slopes.dtype), slopes, 1 / slopes])
        return self.signs.astype(slopes.dtype) * table[self.sizes]


class Lifting:
    """The lifted rows are equations, then inequalities, and then the cones.

    `linear` counts the rows before the cones, and `heads` has each cone's first row.
    """

    def __init__(self, blocks: Blocks) -> None:
        self._groups, totals = _groups(blocks)
        self.equations, self.inequalities, in_cones, self.added = totals.tolist()
        self.cone_sizes = blocks[~np.isin(blocks[:, 0], _ENTRYWISE), 2] + 1
        self.linear = self.equations + self.inequalities
        self.heads = self.linear + self.cone_sizes.cumsum() - self.cone_sizes
        self.m, self.height = int(blocks[:, 1:].sum()), self.linear + in_cones
        self.slacks = Terms.of(self._groups, self.m)

    def multipliers(self) -> Terms:
        """They lift as the dual cone's slacks do, with a new variable for each lifted row.

        A monotone cone's would need partial sums, so only its tail is lifted.
        """

        def dual(group: _Group) -> _Group:
            if group.kind in _EXTENDED:
                kind = BlockKind(group.kind ^ 1)
                return group._replace(kind=kind, variables=group.cone[:, :1])
            if group.kind in _ENTRYWISE:
                return group
            none = group.equations[:, :0]
            return group._replace(kind=BlockKind.FREE, equations=none, inequalities=none)

        return Terms.of(list(map(dual, self._groups)), self.m)

    def heads_of_variables(self) -> Numbers:
        heads = np.zeros(self.added, int)
        for group in self._groups:
            if group.variables.size:
                heads[group.variables] = group.cone[:, :1]
        return heads
