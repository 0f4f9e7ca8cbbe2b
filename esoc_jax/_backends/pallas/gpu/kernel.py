"""One launch for one cone: a block loads its rows, teams solve them, and it writes them.

Shared memory only carries rows between the copying threads and the teams. Every use of it
is `_through_shared_memory`: all threads write, a barrier, all threads read, a barrier.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.mlir import ir

from ...._algorithms import Operands, Operation, Results
from . import ptx
from .banks import with_spacing
from .direct import Direct
from .launch import Thread, launch
from .plan import Plan, ceil_div
from .program import Program
from .registers import Registers, translate
from .staging import Window, staging_bytes
from .streams import Field, Place, Stream, listed
from .team import Team

_SHARED_BYTES = 48 * 1024 - Team.SCRATCH_BYTES  # arrays take turns rather than pass this


def _rounds(plan: Plan, streams: Sequence[Stream]) -> Iterator[dict[int, int]]:
    """Which streams are in shared memory together, and the offset of each."""
    offsets: dict[int, int] = {}
    used = 0
    for i, stream in enumerate(streams):
        if not (stream.is_staged and stream.row_bytes):
            continue
        if offsets and used + staging_bytes(stream.block_bytes(plan)) > _SHARED_BYTES:
            yield offsets
            offsets, used = {}, 0
        offsets[i] = used
        used += staging_bytes(stream.block_bytes(plan))
    if offsets:
        yield offsets


def _through_shared_memory(
    rounds: Sequence[dict[int, int]],
    write: Callable[[int], None],
    read: Callable[[int], None],
) -> None:
    for together in rounds:
        for i in together:
            write(i)
        ptx.barrier()
        for i in together:
            read(i)
        ptx.barrier()


class _Side:
    """The inputs or the outputs of a block. A row is a list of fields for each turn."""

    def __init__(self, plan: Plan, streams: Sequence[Stream]) -> None:
        self.plan, self.streams, self.rounds = plan, streams, list(_rounds(plan, streams))
        self.offsets = {i: at for each in self.rounds for i, at in each.items()}
        ends = (
            at + staging_bytes(streams[i].block_bytes(plan))
            for i, at in self.offsets.items()
        )
        self.shared_bytes = max(ends, default=0)
        self.first_field = [0, *itertools.accumulate(len(each.fields) for each in streams)]

    def windows(
        self, place: Place, arrays: Sequence[ptx.Integer], shared: ptx.Integer
    ) -> dict[int, Any]:
        """A `Window` or a `Direct` for each stream that is not empty."""

        def window(i: int, array: ptx.Integer) -> Window | Direct:
            stream = self.streams[i]
            if stream.is_staged:
                return Window(place, stream, array, shared + self.offsets[i])
            return Direct(place, stream, array)

        present = (i for i, stream in enumerate(self.streams) if stream.row_bytes)
        return {i: window(i, a) for i, a in zip(present, arrays, strict=True)}

    def _fields(self, i: int) -> list[tuple[int, Field]]:
        numbered = enumerate(self.streams[i].fields, self.first_field[i])
        return [(index, field) for index, field in numbered if field.width]

    def load(self, windows: dict[int, Any]) -> list[list[Registers]]:
        fills = (field.fill for stream in self.streams for field in stream.fields)
        # A field with no entries keeps these.
        padding = [[ptx.constant(ir.F32Type.get(), float(fill))] for fill in fills]
        rows = [list(padding) for _ in range(self.plan.turns)]
        fetched = {i: windows[i].copy.fetch() for i in self.offsets}

        def read(i: int) -> None:
            moved = self.streams[i].moved_as(self.plan)
            for turn, row in enumerate(rows):
                numbers = iter([a for field in moved for a in windows[i].read(turn, field)])
                for index, field in self._fields(i):
                    row[index] = list(itertools.islice(numbers, field.registers(self.plan)))

        for i in sorted(windows.keys() - self.offsets):
            read(i)
        _through_shared_memory(
            self.rounds, lambda i: windows[i].copy.stage(fetched[i]), read
        )
        return rows

    def store(self, windows: dict[int, Any], rows: list[list[Registers]]) -> None:
        def write(i: int) -> None:
            for turn, row in enumerate(rows):
                numbers = (a for index, _ in self._fields(i) for a in row[index])
                for field in self.streams[i].moved_as(self.plan):
                    taken = itertools.islice(numbers, field.registers(self.plan))
                    windows[i].write(turn, field, list(taken))

        for i in sorted(windows.keys() - self.offsets):
            write(i)
        _through_shared_memory(self.rounds, write, lambda i: windows[i].copy.flush())


def run(operation: Operation, operands: Operands, result_types: Results) -> Results:
    """The arrays have the shape (rows, width), or (outer, width, inner)."""
    program = Program(operation, operands, result_types)
    inputs, outputs = listed(program.inputs), listed(program.outputs)
    plan = (
        with_spacing(program.plan, inputs + outputs) if program.inner == 1 else program.plan
    )
    rows, jaxpr = len(operands.point[0]) * program.inner, program.trace()
    reads, writes = _Side(plan, inputs), _Side(plan, outputs)
    staged_bytes = max(reads.shared_bytes, writes.shared_bytes)
    types, structure = jax.tree.flatten(result_types)

    def emit(thread: Thread) -> None:
        place = Place(plan, rows, thread.block, thread.number)
        team = Team(plan.team, thread.number, thread.shared + staged_bytes)
        loaded = reads.load(reads.windows(place, thread.inputs, thread.shared))
        solved = [translate(team, jaxpr, *row) for row in loaded]
        writes.store(writes.windows(place, thread.outputs, thread.shared), solved)

    results = launch(
        emit,
        jax.tree.leaves(operands),
        types,
        blocks=ceil_div(rows, plan.rows),
        threads=plan.threads,
        shared_bytes=staged_bytes + Team.SCRATCH_BYTES,
    )
    return jax.tree.unflatten(structure, results)
