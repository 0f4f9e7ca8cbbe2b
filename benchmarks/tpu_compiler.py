"""Compiles for TPUs v4, v5e and v6e, with no device, and counts the kernels.

    python benchmarks/tpu_compiler.py [--environment FOLDER] [--only TABLE]

On Linux with Python 3.12 or newer. The compiler gets an environment of its own, and runs
with no network, because it would otherwise look for a cloud metadata server. The tables are
of `widths` on one chip, of operations on every kind of mesh of four chips (`meshes`), of
the `solvers` on two kinds, of the `passes` of "xla", and of everything in `float64`.
Fails if anything neither compiles nor is refused by esoc-jax.
"""

import argparse
import os
import re
import socket
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from _table import Row, print_table

ROOT = Path(__file__).resolve().parent.parent
TOPOLOGIES = {"v4": "v4:2x2x1", "v5e": "v5e:2x2", "v6e": "v6e:2x2"}
WIDTHS = (
    (1, 2),
    (8, 8),
    (100, 37),
    (256, 64),
    (4096, 4096),
    (8192, 1),
    (3, 8192),
    (8192, 8192),
)
ROWS = 4099
VARIABLES = {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
}


def programs() -> dict[str, tuple[str, Callable[..., Any]]]:
    """A dtype, and a function of z and w."""
    import esoc_jax as esoc

    def sloped(z: Any, w: Any) -> Any:
        return esoc.decompose(z, w, slopes=z, implementation="pallas")

    return {
        "xla": ("float32", esoc.project),
        "pallas": ("float32", partial(esoc.project, implementation="pallas")),
        "dual, bfloat16": ("bfloat16", partial(esoc.project_dual, implementation="pallas")),
        "distance": ("float32", partial(esoc.distance, implementation="pallas")),
        "decompose, slopes by row": ("float32", sloped),
        **{
            f"axis=0, {name}": (
                "float32",
                partial(esoc.project, axis=0, implementation=name),
            )
            for name in ("xla", "pallas")
        },
    }


def widths_on(chip: str) -> Iterator[Row]:
    import jax
    from emulator.hlo import count_kernels
    from jax.experimental.topologies import get_topology_desc
    from jax.sharding import AbstractDevice, AbstractMesh

    device = get_topology_desc(TOPOLOGIES[chip], "tpu").devices[0]
    mesh = AbstractMesh(
        (), (), abstract_device=AbstractDevice(device.device_kind, 1, "tpu")
    )
    sharding = jax.sharding.make_single_device_sharding(device)

    def outcome(widths: tuple[int, int], dtype: str, function: Callable[..., Any]) -> str:
        order = -1 if getattr(function, "keywords", {}).get("axis") == 0 else 1
        shapes = ((ROWS, k)[::order] for k in widths)
        types = (jax.ShapeDtypeStruct(each, dtype, sharding=sharding) for each in shapes)
        try:
            with jax.sharding.use_abstract_mesh(mesh):
                hlo = jax.jit(function).lower(*types).compile().as_text()
        except Exception as error:  # report every failure, not just the first
            if "this chip can spare" in str(error):
                return "refused"
            print(str(error)[:600], file=sys.stderr)
            return "FAILED"
        moves = re.search(rf"\[(\d+,{ROWS}|{ROWS},\d+)\]\S* (transpose|copy)\(", hlo)
        notes = ", with a loop" * (" while(" in hlo) + ", with a copy" * bool(moves)
        return f"{count_kernels(hlo)}{notes}"

    for widths in WIDTHS:
        cells = {name: outcome(widths, *each) for name, each in programs().items()}
        yield {"chip": chip, "p, q": widths} | cells


def meshes_of(chip: str, solvers: bool) -> Iterator[Row]:
    """A cell lists the collectives in an operation and its gradient."""
    import jax
    from jax.experimental.topologies import get_topology_desc
    from problems.meshes import COLLECTIVE, MESHES, OPERATIONS, SOLVERS, Spread

    import esoc_jax as esoc

    devices = get_topology_desc(TOPOLOGIES[chip], "tpu").devices
    point = [jax.ShapeDtypeStruct((4096, k), "float32") for k in (21, 11)]

    def outcome(operation: Callable[..., Any], spread: Spread, name: str | None) -> str:
        try:
            with spread.current(), esoc.default_implementation(name):
                traced = (spread.trace(operation, each, *point) for each in (False, True))
                hlo = "".join(each.lower().compile().as_text() for each in traced)
        except Exception as error:  # report every failure, not just the first
            print(spread.style, str(error)[:600], file=sys.stderr)
            return "FAILED"
        return ", ".join(sorted(set(re.findall(COLLECTIVE, hlo)))) or "none"

    if solvers:
        for each, solver in SOLVERS.items():
            if each.endswith(("newton", "clarabel")):
                continue  # a TPU's default is Newton's method, and it has no Clarabel
            spreads = (Spread(style, devices) for style in ("automatic", "shard_map"))
            yield {"solver": each} | {a.style: outcome(solver, a, None) for a in spreads}
        return
    cases = [(each, None) for each in OPERATIONS]
    for each, name in [*cases, ("project", "pallas"), ("distance", "pallas")]:
        yield {"operation": each, "implementation": name} | {
            style: outcome(OPERATIONS[each], Spread(style, devices), name)
            for style in MESHES
        }


def passes_on(chip: str) -> Iterator[Row]:
    """Of `project` in "xla": kernels and traffic, if no row needs a loop that can skip."""
    import jax
    from emulator.hlo import launched
    from jax.experimental.topologies import get_topology_desc
    from problems.meshes import COLLECTIVE, Spread

    import esoc_jax as esoc

    devices = get_topology_desc(TOPOLOGIES[chip], "tpu").devices

    def outcome(style: str, widths: tuple[int, int]) -> str:
        point = [jax.ShapeDtypeStruct((2**16, k), "float32") for k in widths]
        traced = Spread(style, devices).trace(esoc.project, False, *point)
        hlo = traced.lower().compile().as_text()
        if re.search(COLLECTIVE, hlo):
            return "FAILED"
        loops, shards = (
            hlo[hlo.index("ENTRY") :].count(" while("),
            1 + 3 * (style != "one device"),
        )
        moved = launched(hlo, [0] * loops)
        traffic = sum(moved) * shards / (8 * 2**16 * sum(widths))
        return f"{len(moved)}, {traffic:.1f}{', and a loop' * bool(loops)}"

    for widths in ((21, 11), (100, 50), (1000, 50)):
        yield {"p, q": widths} | {
            a: outcome(a, widths) for a in ("one device", "automatic")
        }


def doubles_on(chip: str) -> Iterator[Row]:
    """What becomes of float64, which a TPU only emulates."""
    import jax
    from jax.experimental.topologies import get_topology_desc
    from problems.meshes import OPERATIONS, SOLVERS, Spread

    spread = Spread("one device", get_topology_desc(TOPOLOGIES[chip], "tpu").devices)
    point = [jax.ShapeDtypeStruct((256, k), "float64") for k in (40, 11)]
    for name, operation in (OPERATIONS | SOLVERS).items():
        if name.endswith(("newton", "clarabel")):
            continue
        try:
            with jax.enable_x64(True):
                spread.trace(operation, True, *point).lower().compile()
            outcome = "compiles"
        except Exception as error:  # report every failure, not just the first
            print(name, str(error)[:600], file=sys.stderr)
            outcome = "refused" if "Cast" in str(error) else "FAILED"
        yield {"operation, with its gradient": name, "float64": outcome}


def report(only: str | None) -> bool:
    if [name for _, name in socket.if_nameindex() if not re.match("lo|sit|tunl|ip6", name)]:
        sys.exit("Refusing to load the compiler with a network. Run without --inside.")
    rows = []
    if only in (None, "widths"):
        rows += print_table(row for chip in TOPOLOGIES for row in widths_on(chip))
    for table in ("meshes", "solvers"):
        if only in (None, table):
            rows += print_table(meshes_of("v5e", table == "solvers"))
    if only in (None, "passes"):
        rows += print_table(passes_on("v5e"))
    if only in (None, "float64"):
        rows += print_table(doubles_on("v5e"))
    return not any("FAILED" in row.values() for row in rows)


def run_isolated(environment: Path) -> int:
    python = environment / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", environment], check=True)
        install = [
            python,
            "-m",
            "pip",
            "install",
            "-q",
            "jax[tpu]>=0.12",
            "absl-py",
            "lineax",
        ]
        subprocess.run(install, check=True)
    unshare = ["unshare", "--net"] + (["--map-root-user"] if os.geteuid() else [])
    variables = os.environ | VARIABLES | {"PYTHONPATH": str(ROOT)}
    return subprocess.run(
        [*unshare, python, __file__, *sys.argv[1:], "--inside"], env=variables
    ).returncode


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--environment", type=Path, default=ROOT / "build" / "tpu")
    parser.add_argument(
        "--only", choices=["widths", "meshes", "solvers", "passes", "float64"]
    )
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    sys.exit(
        not report(options.only) if options.inside else run_isolated(options.environment)
    )
