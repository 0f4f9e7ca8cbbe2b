"""Compiles for an H100 and a TPU v5e, with no device, and reports what came out.

    python benchmarks/accelerators.py

On Linux with Python 3.12 or newer. Each compiler gets an environment of its own under
build/ (about 5 GB together), and runs with no network, because the TPU library would
otherwise look for a cloud metadata server. Fails if anything does not compile.
"""

import argparse
import os
import re
import socket
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
REQUIREMENTS = {"h100": "jax[cuda13]>=0.12", "v5e": "jax[tpu]>=0.12"}
RAGGED_SHAPES = ((1000, 5, 3), (100_003, 3, 200), (4099, 100, 37), (7, 1797, 64))
TPU_ENVIRONMENT = {
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
}
H100 = """
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472  l2_cache_size: 52428800
  device_memory_size: 84978434048  memory_bandwidth: 3352320000000
}
platform_name: "CUDA"  device_description_str: "H100"  dnn_version_info { major: 9 }
"""


def count_kernels(hlo: str) -> tuple[int, int]:
    """Kernels and loops in a compiled program. A loop's kernels count once."""
    inlined = set(re.findall(r"(?:calls|to_apply)=(%[\w.-]+)", hlo))
    free = re.compile(
        r" (parameter|constant|tuple|get-tuple-element|bitcast|while|\w+-(start|done))\("
        r"|ConcatBitcast"
    )
    kernels = 0
    for name, body in re.findall(r"^(?:ENTRY )?(%[\w.-]+) .*\{\n((?:  .*\n)*)", hlo, re.M):
        if name not in inlined:
            kernels += sum(not free.search(line) for line in body.splitlines())
    return kernels, len(re.findall(r" while\(", hlo))


def programs() -> list[tuple[str, str, Callable[..., Any], int]]:
    """Name, dtype, a function of (z, w, dz, dw), and how many points it must move."""
    import jax

    import esoc_jax as esoc

    def forward(function: Any, **options: Any) -> Any:
        return lambda z, w, dz, dw: function(z, w, **options)

    def with_vjp(**options: Any) -> Any:
        def both(z: Any, w: Any, dz: Any, dw: Any) -> Any:
            value, pull = jax.vjp(lambda z, w: esoc.project(z, w, **options), z, w)
            return value, pull((dz, dw))

        return both

    pallas = {"implementation": "pallas"}
    return [
        ("copy", "float32", lambda z, w, dz, dw: (z * 1.5, w * 1.5), 2),
        ("default", "float32", forward(esoc.project), 2),
        ("default vjp", "float32", with_vjp(), 4),
        ("pallas", "float32", forward(esoc.project, **pallas), 2),
        ("pallas vjp", "float32", with_vjp(**pallas), 4),
        ("pallas dual", "bfloat16", forward(esoc.project_dual, **pallas), 2),
        ("pallas slopes", "float32", forward(esoc.decompose, slopes=0.5, **pallas), 3),
    ]


def compiler_for(target: str) -> Callable[..., Any]:
    """A function that compiles `function(*arguments)` for one chip of the target."""
    if [name for _, name in socket.if_nameindex() if not re.match("lo|sit|tunl|ip6", name)]:
        sys.exit("Refusing to load a compiler with a network. Run without --inside.")
    import jax
    from jax.experimental.topologies import get_topology_desc
    from jax.sharding import AbstractDevice, AbstractMesh

    if target == "v5e":
        topology = get_topology_desc("v5e:2x2", "tpu")
        chip = AbstractDevice(topology.devices[0].device_kind, 1, "tpu")
    else:
        topology = get_topology_desc("h100", "cuda", target_config=H100, topology="1x1x1")
        chip = AbstractDevice("NVIDIA H100", None, "cuda")
    sharding = jax.sharding.make_single_device_sharding(topology.devices[0])

    def compile_it(function: Callable[..., Any], *arguments: Any) -> Any:
        placed = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding),
            arguments,
        )
        with jax.sharding.use_abstract_mesh(AbstractMesh((), (), abstract_device=chip)):
            return jax.jit(function).lower(*placed).compile()

    return compile_it


def report(target: str) -> int:
    """Prints the table for one target, and returns the number of failures."""
    compile_it = compiler_for(target)
    import jax
    from problems.points import SIX_SHAPES

    import esoc_jax as esoc

    print(f"\n{target}, JAX {jax.__version__}. Temporaries are in units of the input.")
    print(f"{'n, p, q':20} {'program':14} kernels loops temporaries bytes/least")
    failures = 0
    for n, p, q in (*SIX_SHAPES, *RAGGED_SHAPES):
        product = ("jacobian.mv", "float32", lambda J, *d: J.mv(*d), 3)
        for name, dtype, function, moved in (*programs(), product):
            z, w = (jax.ShapeDtypeStruct((n, k), dtype) for k in (p, q))
            point = (
                (z, w) if name != "jacobian.mv" else (jax.eval_shape(esoc.jacobian, z, w),)
            )
            label = f"{f'{n}, {p}, {q}':20} {name:14}"
            try:
                compiled = compile_it(function, *point, z, w)
            except Exception as error:  # report every failure, not just the first
                print(f"{label} FAILED: {str(error)[:400]}", flush=True)
                failures += 1
                continue
            size = n * (p + q) * z.dtype.itemsize
            kernels, loops = count_kernels(compiled.as_text())
            temporaries = compiled.memory_analysis().temp_size_in_bytes / size
            traffic = "-"
            if target == "v5e" and not loops and "pallas" not in name:
                accessed = compiled.cost_analysis()["bytes accessed"]
                traffic = f"{accessed / (moved * size):.2f}"
            print(
                f"{label} {kernels:7} {loops:5} {temporaries:11.2f} {traffic:>11}",
                flush=True,
            )
    return failures


def run_isolated(target: str, environments: Path) -> int:
    python = environments / target / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", environments / target], check=True)
    install = [python, "-m", "pip", "install", "-q", REQUIREMENTS[target], "absl-py"]
    subprocess.run(install, check=True)
    variables = {"JAX_PLATFORMS": "cpu", "PYTHONPATH": str(ROOT), **TPU_ENVIRONMENT}
    unshare = ["unshare", "--net"] + (["--map-root-user"] if os.geteuid() else [])
    command = [*unshare, python, __file__, "--inside", target]
    return subprocess.run(command, env=os.environ | variables).returncode


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--target", choices=REQUIREMENTS, help="default: both")
    parser.add_argument("--environments", type=Path, default=ROOT / "build")
    parser.add_argument("--inside", choices=REQUIREMENTS, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.inside:
        sys.exit(report(options.inside) > 0)
    targets = [options.target] if options.target else REQUIREMENTS
    sys.exit(any([run_isolated(target, options.environments) for target in targets]))


if __name__ == "__main__":
    main()
