"""How rows are shared among threads. A *team* of threads holds one row in registers."""

from typing import Any, NamedTuple

WARP = 32
WARPGROUP = 128  # the least block that Pallas launches
_ENTRIES, _REGISTERS = 44, 96  # for each thread, if a larger team can be had
_LEAST_ENTRIES = 12  # with fewer, a thread's set-up would outweigh its work


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


class Plan(NamedTuple):
    team: int  # threads: a part of a warp, a warp, or a whole block
    turns: int  # rows that each team takes
    spacing: int = 1  # between the rows of neighbouring teams; banks.py says why

    @classmethod
    def choose(cls, p: int, q: int, z_registers: int, w_registers: int) -> "Plan":
        """The smallest team that fits, as each thread repeats the row's own arithmetic."""
        for team in (1, 2, 4, 8, 16, WARP, WARPGROUP, 2 * WARPGROUP):
            of_z, of_w = ceil_div(p, team) * (z_registers > 0), ceil_div(q, team)
            # A team of a block needs barriers, so a warp takes rows that are longer.
            slack = 1.75 if team >= WARP else 1
            registers = of_z * z_registers + of_w * w_registers
            if of_z + of_w <= slack * _ENTRIES and registers <= slack * _REGISTERS:
                break
        return cls(team, ceil_div(_LEAST_ENTRIES, p + q))

    @property
    def threads(self) -> int:
        return max(self.team, WARPGROUP)

    @property
    def teams(self) -> int:
        return self.threads // self.team

    @property
    def rows(self) -> int:
        """Of a block."""
        return self.teams * self.turns

    def row_of(self, thread: Any) -> Any:
        """The first row of a thread's team, within its block."""
        team, period = thread // self.team, self.teams // self.spacing
        return team if self.spacing == 1 else team % period * self.spacing + team // period

    def run_length(self, width: int, alignment: int) -> int:
        """How many adjacent entries a thread takes at once, wasting few registers."""
        least = ceil_div(width, self.team)
        return next(
            run
            for run in (4, 2, 1)
            if alignment % run == 0
            and ceil_div(width, self.team * run) * run <= 1.15 * least
        )
