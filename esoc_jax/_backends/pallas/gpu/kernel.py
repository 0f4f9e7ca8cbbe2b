"""One launch: load a block of rows, let each team solve its own, and write them once.

Shared memory only carries rows between the copying threads and the teams. Every use of it
is `_through_shared_memory`: all threads write, a barrier, all threads read, a barrier.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.pallas import mosaic_gpu as plgpu
from jax.extend.mlir import ir
from jax.sharding import AbstractMesh, use_abstract_mesh

from ...._algorithms import Operands, Operation, Results
from ...._algorithms.jacobian import jacobian_product
from ...._algorithms.rows import project_rows
from . import ptx
from .plan import WARPGROUP, Plan, ceil_div
from .registers import Registers, translate
from .staging import Field, Place, Stream, Window, field_of
from .team import Team, TeamLayout

_SHARED_BYTES = 48 * 1024 - Team.SCRATCH_BYTES  # arrays take turns rather than pass this


def _plan(operation: Operation, operands: Operands) -> Plan:
    sloped = operands.slopes is not None
    if operation.kind == "jacobian_product":
        per_entry = 2 + 2 * sloped, 2
    else:
        per_entry = 2 + 2 * sloped, 1 + (operation.part == "both")
    return Plan.choose(operation.p, operation.q(operands.point), *per_entry)


def _streams(
    plan: Plan, operation: Operation, operands: Operands
) -> tuple[Operands, Results]:
    """The operands and the results, with a `Stream` in place of each array."""
    p, q = operation.p, operation.q(operands.point)
    is_packed, dtype = len(operands.point) == 1, operands.point[0].dtype
    mask = -np.inf if operation.negate else np.inf
    z = field_of(plan, 0, p, p + q * is_packed, mask)
    w = field_of(plan, p * is_packed, q, q + p * is_packed, 0)

    def point(z: Field) -> tuple[Stream, ...]:
        groups = [(z, w)] if is_packed else [(z,), (w,)]
        return tuple(Stream(fields, dtype) for fields in groups)

    def per_row(tree: Any) -> Any:
        return jax.tree.map(lambda a: Stream((Field(0, 1, 1, 0),), a.dtype), tree)

    slopes: Any = operands.slopes
    if slopes is not None:
        slopes = Stream((z._replace(fill=1),), slopes.dtype, slopes.ndim == 1)
    types = operation.result_types(map(jax.typeof, operands.point))
    inputs: Any = point(z)
    tangent = operands.tangent and point(z._replace(fill=0))
    return (
        Operands(inputs, slopes, None, per_row(operands.active_set), tangent),
        Results(types.primal and point(z), types.dual and point(z), *per_row(types[2:])),
    )


def _listed(tree: Any) -> list[Stream]:
    return jax.tree.leaves(tree, is_leaf=lambda each: isinstance(each, Stream))


def _trace(plan: Plan, operation: Operation, inputs: Operands) -> Any:
    """One thread's program, from the fields of the inputs to those of the results."""
    layout = TeamLayout(plan.team)

    def program(*fields: Array) -> list[Array]:
        z, w, *rest = fields
        slopes = rest.pop(0) if inputs.slopes else None
        if operation.kind != "jacobian_product":
            return jax.tree.leaves(project_rows(layout, operation, z, w, slopes))
        # Only the team's first thread has read each number of the active set.
        active_set = layout.sum(rest[0]), layout.sum(rest[1])
        operands = Operands((z, w), slopes, None, active_set, tuple(rest[2:]))
        return jax.tree.leaves(jacobian_product(layout, operation, operands))

    counts = (field.registers(plan) for each in _listed(inputs) for field in each.fields)
    types = (jax.ShapeDtypeStruct((max(count, 1),), jnp.float32) for count in counts)
    # Registers lie on no mesh, whatever the caller's arrays do.
    with use_abstract_mesh(AbstractMesh((), ())):
        return jax.make_jaxpr(program)(*types)


def _rounds(plan: Plan, streams: Sequence[Stream]) -> Iterator[dict[int, int]]:
    """Which streams are in shared memory together, and the offset of each."""
    offsets: dict[int, int] = {}
    used = 0
    for i, stream in enumerate(streams):
        if offsets and used + stream.staging_bytes(plan) > _SHARED_BYTES:
            yield offsets
            offsets, used = {}, 0
        if stream.row_bytes:
            offsets[i] = used
            used += stream.staging_bytes(plan)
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
        self.shared_bytes = max(
            at + streams[i].staging_bytes(plan) for i, at in self.offsets.items()
        )
        self.first_field = [0, *itertools.accumulate(len(each.fields) for each in streams)]

    def windows(
        self, place: Place, refs: Sequence[ir.Value], shared: ptx.Integer
    ) -> dict[int, Window]:
        return {
            i: Window(
                place, self.streams[i], ptx.Integer.address_of(ref, "global"), shared + at
            )
            for (i, at), ref in zip(self.offsets.items(), refs, strict=True)
        }

    def _fields(self, i: int) -> Iterator[tuple[int, int, Field]]:
        for turn in range(self.plan.turns):
            for index, field in enumerate(self.streams[i].fields, self.first_field[i]):
                if field.width:
                    yield turn, index, field

    def load(self, windows: dict[int, Window]) -> list[list[Registers]]:
        zero = [ptx.constant(ir.F32Type.get(), 0.0)]  # stands for an empty w
        rows = [[zero] * self.first_field[-1] for _ in range(self.plan.turns)]
        fetched = {i: window.fetch() for i, window in windows.items()}

        def read(i: int) -> None:
            for turn, index, field in self._fields(i):
                rows[turn][index] = windows[i].read(turn, field)

        _through_shared_memory(self.rounds, lambda i: windows[i].stage(fetched[i]), read)
        return rows

    def store(self, windows: dict[int, Window], rows: list[list[Registers]]) -> None:
        def write(i: int) -> None:
            for turn, index, field in self._fields(i):
                windows[i].write(turn, field, rows[turn][index])

        _through_shared_memory(self.rounds, write, lambda i: windows[i].flush())


def run(operation: Operation, operands: Operands) -> Results:
    """The operands have one batch axis."""
    plan, rows = _plan(operation, operands), len(operands.point[0])
    inputs, outputs = _streams(plan, operation, operands)
    program = _trace(plan, operation, inputs)
    reads, writes = _Side(plan, _listed(inputs)), _Side(plan, _listed(outputs))
    staging_bytes = max(reads.shared_bytes, writes.shared_bytes)
    arrays = [a for a in jax.tree.leaves(operands) if a.size]
    types, structure = jax.tree.flatten(
        operation.result_types(map(jax.typeof, operands.point))
    )

    def emit(_: object, *refs: ir.Value) -> None:
        place = Place(plan, rows, *map(ptx.Integer.special, ("ctaid.x", "tid.x")))
        shared = ptx.Integer.address_of(refs[-1], "shared")
        team = Team(plan, place.thread, shared + staging_bytes)
        loaded = reads.load(reads.windows(place, refs[: len(arrays)], shared))
        solved = [translate(team, program, *row) for row in loaded]
        writes.store(writes.windows(place, refs[len(arrays) : -1], shared), solved)

    def kernel(*refs: Any) -> None:
        uses = [plgpu.RefType(write=i >= len(arrays)) for i in range(len(refs))]
        plgpu.inline_mgpu(arg_types=uses)(emit)(*refs)

    written = iter(
        plgpu.kernel(
            kernel,
            out_type=[jax.ShapeDtypeStruct(a.shape, a.dtype) for a in types if a.size],
            scratch_types=[
                plgpu.SMEM(((staging_bytes + Team.SCRATCH_BYTES) // 4,), jnp.int32)
            ],
            grid=(ceil_div(rows, plan.rows),),
            grid_names=("blocks",),
            num_threads=plan.threads // WARPGROUP,
            thread_name="warpgroups",
            compiler_params=plgpu.CompilerParams(
                lowering_semantics=plgpu.LoweringSemantics.Lane
            ),
        )(*arrays)
    )
    return jax.tree.unflatten(
        structure, [next(written) if a.size else jnp.zeros(a.shape, a.dtype) for a in types]
    )
