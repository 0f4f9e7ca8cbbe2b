"""How a product of cones is shared among blocks and threads. It is worked out in NumPy.

A block takes a *tile*, which is one run of memory: several whole rows, or else one
*section* of a row. Factors of like size form a *family*, which has its own code.
"""

import functools
from typing import NamedTuple

import numpy as np

from ...._algorithms.products.table import FactorTable, alike
from ...._base.shapes import Int
from .banks import Swizzle, best_swizzle, passes
from .plan import WARP, WARPGROUP, Plan, ceil_div

TILE = 32 * WARPGROUP  # numbers: 16 KB of the point, and as much of a tangent or weights
# A thread takes this many entries of a factor that acts on each alone. An odd count keeps
# neighbouring threads on different banks.
_PIECE = 7
_MAX_FAMILIES = 8  # more would leave each with too few members of a tile to fill a warp
_TOLERATED_PASSES = 4  # shared memory is then still twice as quick as global memory

Numbers = Int[np.ndarray, " _"]


class Family(NamedTuple):
    """Its members are listed section by section."""

    members: Numbers  # rows of the table
    starts: Numbers  # within their sections
    kinds: Numbers
    p: Numbers
    q: Numbers
    counts: Numbers  # of members, in each section
    is_extended: bool
    is_sloped: bool
    is_staged: bool  # else each member is too wide for a tile, and a section by itself
    team: int


class Tiling(NamedTuple):
    table: FactorTable  # in which long factors that act on each entry alone are cut up
    rows: int  # of a tile
    starts: Numbers  # of the sections
    widths: Numbers  # of what is staged of them
    families: list[Family]

    @property
    def threads(self) -> int:
        return max(WARPGROUP, *(family.team for family in self.families))


def _octave(a: Numbers) -> Numbers:
    return np.ceil(np.log2(np.maximum(a, 1)))


def _in_families(table: FactorTable) -> list[Numbers]:
    """The finest of several groupings that leaves few families."""
    p, q, kinds, is_sloped = (
        a * table.is_extended for a in (table.p, table.q, table.kinds, table.is_sloped)
    )
    groupings = (
        (p, q, kinds, is_sloped),
        (p, q),
        (_octave(p), _octave(q)),
        (_octave(p + q), p > q),
        (_octave(p + q),),
    )
    for sizes in groupings:
        families = alike(table.is_extended, table.widths > TILE, *sizes)
        if len(families) <= _MAX_FAMILIES:
            break
    return families


def _team(p: int, q: int, registers: int, members_of_a_tile: int) -> int:
    """Larger than its registers require, if lanes of the warp would otherwise be idle."""
    team = Plan.choose(p, q, registers, registers).team
    while 2 * team * members_of_a_tile <= WARP and team < max(p, q):
        team *= 2
    return team


@functools.lru_cache(maxsize=64)
def tiling_of(table: FactorTable, registers: int) -> Tiling:
    """A thread needs so many registers for each entry that it holds."""
    table = table.in_pieces(_PIECE)
    rows, firsts = max(TILE // table.dim, 1), table.section_firsts(TILE)
    rows -= rows % next(each for each in (WARPGROUP, WARP, 1) if each <= rows)
    edges = np.append(table.starts, table.dim)[firsts]
    section_of = np.repeat(np.arange(len(firsts) - 1), np.diff(firsts))

    def family(members: Numbers) -> Family:
        sections, p, q = section_of[members], table.p[members], table.q[members]
        counts = np.bincount(sections, minlength=len(firsts) - 1)
        of_a_tile = rows * int(counts.max())
        is_extended = bool(table.is_extended[members[0]])
        return Family(
            members,
            table.starts[members] - edges[sections],
            table.kinds[members],
            p,
            q,
            counts,
            is_extended,
            is_sloped=bool(table.is_sloped[members].any()),
            is_staged=bool(table.widths[members[0]] <= TILE),
            team=_team(p.max(), q.max(), registers, of_a_tile) if is_extended else 1,
        )

    families, widths = list(map(family, _in_families(table))), np.diff(edges)
    largest = max(each.team for each in families)
    # A team of more than a warp sums through barriers, and so must be the whole block.
    families = [a._replace(team=largest) if a.team > WARP else a for a in families]
    return Tiling(table, rows, edges[:-1], np.where(widths <= TILE, widths, 0), families)


def swizzle_of(tiling: Tiling, size: int) -> Swizzle:
    """For entries of `size` bytes, judged by the first warp that each family fills."""
    dim, lane = tiling.widths.max(), np.arange(WARP)

    def excess(swizzle: Swizzle) -> float:
        taken = fewest = 0
        for family in (each for each in tiling.families if each.is_staged):
            fullest = family.counts.argmax()
            first, count = family.counts[:fullest].sum(), family.counts[fullest]
            row, member = np.divmod(lane // family.team % (tiling.rows * count), count)
            columns = row * dim + family.starts[first + member] + lane % family.team
            more, least = passes(swizzle(columns * size), size)
            accesses = ceil_div(int((family.p + family.q).sum()), family.team)
            taken, fewest = taken + more * accesses, fewest + least * accesses
        return taken / max(fewest, 1)

    return best_swizzle(excess, _TOLERATED_PASSES)
