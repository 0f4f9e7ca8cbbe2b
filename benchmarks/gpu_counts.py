"""Compiles the GPU kernels with no device, executes their PTX, and counts what they do.

    pip install -e ".[emulator]"
    python benchmarks/gpu_counts.py              # for an A100
    ESOC_CHIP=H100 python benchmarks/gpu_counts.py

A column gives the instructions that all threads execute, for each number of the input.
Traffic, registers and spills are the worst of the row. Fails unless each program is one
kernel. The compiler's notes about a missing nvdisasm do no harm.
"""

from collections.abc import Iterator
from functools import partial

import jax
from _table import Row, print_table
from emulator.compiler import CHIP, compile_for_gpu
from problems.points import SIX_SHAPES, points

import esoc_jax as esoc

WIDTHS = (*(shape[1:] for shape in SIX_SHAPES), (7, 1), (17, 9), (70, 30), (2465, 1))
FUNCTIONS = (esoc.project, esoc.project_dual, esoc.decompose, esoc.distance)
SECTOR_BYTES = 32


def count(p: int, q: int) -> Row:
    n = max(100_000 // (p + q), 32) | 31  # the last block is ragged
    z, w = points(n, p, q)
    jacobian = jax.device_get(esoc.jacobian(z, w, implementation="pallas"))
    programs = {
        f.__name__: (
            partial(f, implementation="pallas"),
            *((-z, -w) if f is esoc.project_dual else (z, w)),
        )
        for f in FUNCTIONS
    } | {"Jacobian product": (lambda J, *d: J.mv(*d), jacobian, z + 1, w + 1)}

    row: Row = {"p, q": (p, q)}
    traffic, registers, spilled = 0.0, 0, 0
    for name, (function, *arguments) in programs.items():
        program = compile_for_gpu(function, *arguments)
        if (program.launches, program.loops, program.temporary_bytes) != (1, 0, 0):
            raise SystemExit(f"{name} at {p}, {q} is not one kernel without temporaries.")
        results, cost = program.run(*arguments)
        row[name] = round(cost.instructions / (n * (p + q)))
        least = sum(a.nbytes for a in jax.tree.leaves((arguments, results)))
        traffic = max(traffic, SECTOR_BYTES * cost.sectors / least)
        registers = max(registers, program.kernels[0].registers)
        spilled = max(spilled, program.kernels[0].spilled_bytes)
    default = compile_for_gpu(partial(esoc.project, implementation="xla"), z, w)
    row |= {"traffic / least": traffic, "registers": registers, "spilled bytes": spilled}
    return row | {"kernels of xla": f"{default.launches}{', with a loop' * default.loops}"}


def rows() -> Iterator[Row]:
    return (count(p, q) for p, q in sorted(WIDTHS, key=sum))


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    print(f"{CHIP}, JAX {jax.__version__}, float32\n")
    print_table(rows())
