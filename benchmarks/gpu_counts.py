"""Compiles the GPU kernels with no device, executes their PTX, and counts what they do.

    pip install -e ".[emulator]"
    python benchmarks/gpu_counts.py              # for an A100
    ESOC_CHIP=H100 python benchmarks/gpu_counts.py

A cell gives the instructions that all threads execute in the fused kernel, for each number
of the input. Traffic, bank conflicts, registers and spills are the worst of the column. A
second table is of whole programs in both implementations, on that chip and on a T4. Its
cells give kernels launched, trips to the host, traffic, and seconds of compiling. Traffic
is the bytes of every kernel's operands and results, over those of a copy of z and w. Loops
make as many passes as they do on the mixed data. The compiler's notes about a missing
nvdisasm do no harm. A third table is of scales, products and Adam. A fourth counts the
kernels and loops of `solve_conic`.
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from _setup import cases
from _table import Row, print_table
from emulator import stand_in
from emulator.compiler import CHIP, compile_for_gpu
from emulator.hlo import launched
from jax import lax
from problems.points import points
from problems.programs import (
    ADAMS_CONES,
    BESIDE_THE_PLAIN_CONE,
    ROWS,
    SOLVERS_CONES,
    Entry,
    adam_step,
    bounded,
    step_and_verdict,
    training_programs,
    with_vjp,
)

import esoc_jax as esoc
from esoc_jax import cones
from esoc_jax._backends import xla
from esoc_jax._dispatch import primitive
from esoc_jax._selfcheck.timing import timed

WIDTHS = (
    *((1, 2), (3, 3), (8, 8), (21, 11), (32, 4), (32, 32), (70, 30), (256, 64)),
    *((2465, 1), (4096, 4096)),
)
PROGRAM_WIDTHS = ((3, 3), (21, 11), (100, 50), (1000, 50))
SECTOR_BYTES = 32
POINTER_BYTES = 32  # XLA may keep a table of the results


def kernels(z: Any, w: Any) -> dict[str, Entry]:
    p, q = z.shape[1], w.shape[1]
    slopes = np.linspace(0.8, 1.2, p, dtype=np.float32)
    exact, smoothed = (
        jax.device_get(esoc.jacobian(z, w, smoothing=each, implementation="xla"))
        for each in (None, 0.1)
    )

    def product(jacobian: Any, dz: Any, dw: Any) -> Any:
        fused = replace(jacobian._operation, implementation="pallas")
        return replace(jacobian, _operation=fused).mv(dz, dw)

    entries = {
        "project": (esoc.project, z, w),
        "dual": (esoc.project_dual, -z, -w),
        "decompose": (esoc.decompose, z, w),
        "distance": (esoc.distance, z, w),
        "contains": (esoc.contains, z, w),
        "slopes": (lambda z, w, a: esoc.project(z, w, slopes=a), z, w, slopes),
        "bfloat16": (esoc.project, z.astype(jnp.bfloat16), w.astype(jnp.bfloat16)),
        "Jacobian product": (product, exact, z + 1, w + 1),
        "smoothed": (
            lambda z, w, tau: esoc.project(z, w, smoothing=tau),
            *(z, w, np.full(len(z), 0.1, np.float32)),
        ),
        "bounded": (
            bounded,
            z,
            w,
            *(np.float32(k * q**0.5) * slopes for k in (0.3, 1)),
            np.float32(9),
        ),
        "smoothed product": (product, smoothed, z + 1, w + 1),
    }
    if p + q <= 1024:
        entries["axis=0"] = partial(esoc.project, axis=0), z.T, w.T
    if p <= 32:
        entries["monotone"] = (
            cones.MonotoneExtendedSecondOrder(p, q).project,
            np.hstack([z, w]),
        )
    return entries


def column(p: int, q: int, only: list[str] | None) -> Row:
    n = max(60_000 // (p + q), 32) // 32 * 32 + 24  # the last block is ragged
    cells: Row = {}
    worst = dict.fromkeys(
        ["traffic / least", "bank passes / least", "registers", "spills"], 0.0
    )
    for name, (function, *arguments) in cases(kernels(*points(n, p, q)).items()):
        if only and name not in only:
            continue
        program = compile_for_gpu(function, *arguments)
        if program.launches > 1 or program.loops or program.temporary_bytes > POINTER_BYTES:
            raise SystemExit(f"{name} at {p}, {q} is not one kernel without temporaries.")
        (results, cost), (kernel,) = program.run(*arguments), program.kernels
        cells[name] = round(cost.instructions / (n * (p + q)))
        least = sum(a.nbytes for a in jax.tree.leaves((arguments, results)))
        # Across another axis, warps share sectors through the cache, which is not modelled.
        traffic = 1 if name == "axis=0" else SECTOR_BYTES * cost.sectors / least
        found = traffic, cost.conflicts, kernel.registers, kernel.spilled_bytes
        worst = {k: max(a, b) for (k, a), b in zip(worst.items(), found, strict=True)}
    return cells | worst


def instructions(widths: list[tuple[int, ...]], only: list[str] | None) -> Iterator[Row]:
    columns = {f"{p}, {q}": column(p, q, only) for p, q in cases(widths)}
    for name in next(iter(columns.values())):
        yield {"p, q": name} | {k: cells.get(name, "") for k, cells in columns.items()}


def beside_the_plain_cone() -> Iterator[Row]:
    """Kernels and traffic of each program, and the instructions of its fused kernels."""
    entries = {name: make() for name, make in BESIDE_THE_PLAIN_CONE.items()}
    entries |= {f"Adam, {k}": adam_step(a, 2**20 // a.dim) for k, a in ADAMS_CONES.items()}
    for name, (function, *arguments) in entries.items():
        is_step = name.startswith("Adam")
        point = arguments[:1] if is_step else arguments
        numbers, row = sum(a.size for a in point), {"program": name}
        programs = {"value": (function, *arguments), "with its VJP": None}
        if not is_step:
            cotangent = tuple(arguments) if len(arguments) > 1 else arguments[0]
            programs["with its VJP"] = with_vjp(function), arguments, cotangent
        for column, entry in programs.items():
            row[column] = _counts(entry, numbers) if entry else ""
        yield row


def _counts(entry: Entry, numbers: int) -> str:
    function, *arguments = entry
    moved = launched(compile_for_gpu(*entry).hlo)
    with stand_in.gpu_kernels() as costs:
        jax.block_until_ready(jax.jit(lambda *a: function(*a))(*arguments))
    executed = sum(cost.instructions for cost in costs) / numbers
    return f"{len(moved)}, {sum(moved) / (8 * numbers):.2f}, {executed:.0f}"


def loop_passes(function: Callable[..., Any], *arguments: Any) -> list[int]:
    """How often each outermost loop of an accelerator's "xla" runs, counted on the CPU."""
    calls: list[Any] = []
    passes: list[int] = []

    def recorded(*leaves: Any, operation: Any, structure: Any) -> Any:
        calls.append((operation, structure.unflatten(leaves)))
        return compiled(*leaves, operation=operation, structure=structure)

    def counted(goes_on: Any, advance: Any, state: Any) -> Any:
        passes.append(0)
        with mock.patch.object(lax, "while_loop", while_loop):
            while goes_on(state):
                passes[-1], state = passes[-1] + 1, advance(state)
        return state

    compiled, while_loop = primitive._compiled, lax.while_loop
    with jax.disable_jit(), mock.patch.object(primitive, "_compiled", recorded):
        function(*arguments)
    with mock.patch.object(lax, "while_loop", counted):
        for operation, operands in calls:
            xla.run(operation, "cuda", operands)
    return passes


def whole_program(entry: Entry, chip: str, implementation: str, copy_bytes: int) -> str:
    with esoc.default_implementation(implementation):
        program, seconds = timed(partial(compile_for_gpu, *entry, chip=chip))
    passes = loop_passes(*entry) if program.loops else []
    kernels, trips = launched(program.hlo, passes), sum(passes) + len(passes)
    return f"{len(kernels)}, {trips}, {sum(kernels) / copy_bytes:.1f}, {seconds:.0f} s"


def launches(widths: list[tuple[int, ...]], only: list[str] | None) -> Iterator[Row]:
    for p, q in widths:
        point, slopes = points(ROWS, p, q), np.linspace(0.8, 1.2, p, dtype=np.float32)
        entries = {
            "softmax": (lambda z, w: (jax.nn.softmax(z), jax.nn.softmax(w)), *point),
            "project": (esoc.project, *point),
            "dual": (esoc.project_dual, -point[0], -point[1]),
            "distance": (esoc.distance, *point),
            "slopes": (lambda z, w, a: esoc.project(z, w, slopes=a), *point, slopes),
        } | training_programs(p, q)
        for name, entry in entries.items():
            if not only or name in only:
                yield {"p, q": f"{p}, {q}", "program": name} | {
                    f"{chip}, {each}": whole_program(entry, chip, each, 8 * ROWS * (p + q))
                    for chip, each in ((CHIP, "pallas"), (CHIP, "xla"), ("T4", "xla"))
                }


def solver_steps() -> Iterator[Row]:
    """Kernels and loops in a step of the interior point method, and with a verdict."""
    for name, cone in SOLVERS_CONES.items():
        step, with_verdict = step_and_verdict(cone)
        yield {"cone": name, "a step": step, "a step and a verdict": with_verdict}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", choices=["instructions", "programs", "beside", "solver"])
    parser.add_argument("--only", nargs="+", help="the names of some rows")
    parser.add_argument("--widths", nargs="+", type=lambda a: tuple(map(int, a.split(","))))
    options = parser.parse_args()
    jax.config.update("jax_platforms", "cpu")
    print(f"{CHIP}, JAX {jax.__version__}, float32\n")
    if options.table in (None, "instructions"):
        with esoc.default_implementation("pallas"):
            print_table(instructions(options.widths or WIDTHS, options.only))
    if options.table in (None, "programs"):
        print_table(launches(options.widths or PROGRAM_WIDTHS, options.only))
    if options.table in (None, "beside"):
        with esoc.default_implementation("pallas"):
            print_table(beside_the_plain_cone())
    if options.table in (None, "solver"):
        print_table(solver_steps())
