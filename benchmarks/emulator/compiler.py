"""Runs XLA and ptxas for a GPU that is only described. It needs the `emulator` extra.

Mosaic GPU takes its architecture from a real device, and tells no one its launch sizes. So
this replaces two of its functions while it compiles, which the library itself never does.
"""

import importlib.util
import os
import re
import tempfile
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from jax.experimental.topologies import get_topology_desc
from jax.sharding import AbstractDevice, AbstractMesh

from .machine import execute

IS_AVAILABLE = importlib.util.find_spec("jax_cuda13_plugin") is not None
# Compute capability, multiprocessors, and the shared memory of one, in KiB.
CHIPS = {"A100": (8, 108, 164), "H100": (9, 132, 228)}
# Mosaic GPU assembles for whichever chip it saw first, so a process keeps to one.
CHIP = os.environ.get("ESOC_CHIP", "A100")
_FREE = re.compile(
    r" (parameter|constant|tuple|get-tuple-element|bitcast|while|\w+-(start|done))\("
    r"|ConcatBitcast| = \w+\[[\d,]*\b0\]"
)


def count_kernels(hlo):
    """In a compiled program, for GPU or TPU. A loop's kernels count once."""
    inlined = set(re.findall(r"(?:calls|to_apply)=(%[\w.-]+)", hlo))
    bodies = re.findall(r"^(?:ENTRY )?(%[\w.-]+) .*\{\n((?:  .*\n)*)", hlo, re.M)
    lines = (
        line for name, body in bodies if name not in inlined for line in body.splitlines()
    )
    return sum(not _FREE.search(line) for line in lines)


def _device():
    major, cores, shared = CHIPS[CHIP]
    facts = {
        "core_count": cores,
        "fpus_per_core": 64,
        "clock_rate_ghz": 1.4,
        "threads_per_warp": 32,
        "threads_per_block_limit": 1024,
        "threads_per_core_limit": 2048,
        "block_dim_limit_x": 2**31 - 1,
        "block_dim_limit_y": 2**16 - 1,
        "block_dim_limit_z": 2**16 - 1,
        "registers_per_core_limit": 2**16,
        "registers_per_block_limit": 2**16,
        "shared_memory_per_block": 48 << 10,
        "shared_memory_per_block_optin": (shared - 1) << 10,
        "shared_memory_per_core": shared << 10,
        "l2_cache_size": 40 << 20,
        "device_memory_size": 80 << 30,
        "memory_bandwidth": 2 * 10**12,
    }
    listed = " ".join(f"{name}: {value}" for name, value in facts.items())
    target = (
        f"gpu_device_info {{ cuda_compute_capability {{ major: {major} }} {listed} }} "
        f'platform_name: "CUDA" device_description_str: "{CHIP}" '
        "dnn_version_info { major: 9 }"
    )
    topology = get_topology_desc(CHIP, "cuda", target_config=target, topology="1x1x1")
    return topology.devices[0]


@dataclass
class Kernel:
    ptx: str
    registers: int
    spilled_bytes: int
    blocks: int
    shared_bytes: int


@dataclass
class Compiled:
    launches: int
    loops: int
    temporary_bytes: int
    kernels: list[Kernel]  # those from Mosaic GPU
    results: object  # a pytree of shapes

    def run(self, *arguments, skew=0.0):
        """The results and the cost, for one kernel that takes all arguments in order."""
        (kernel,) = self.kernels
        results = jax.tree.map(lambda a: np.empty(a.shape, a.dtype), self.results)
        inputs, outputs = (
            [np.ascontiguousarray(a) for a in jax.tree.leaves(tree) if a.size]
            for tree in (arguments, results)
        )
        return results, execute(
            kernel.ptx, inputs, outputs, kernel.blocks, kernel.shared_bytes, skew
        )


def compile_for_gpu(function, *arguments):
    from jax.experimental.mosaic.gpu import core, utils

    sharding = jax.sharding.make_single_device_sharding(_device())
    types = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), arguments
    )
    mesh = AbstractMesh(
        (), (), abstract_device=AbstractDevice(f"NVIDIA {CHIP}", None, "cuda")
    )
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.dict(os.environ, MOSAIC_GPU_DUMP_TO=folder),
        mock.patch.object(utils, "_infer_arch", return_value=(CHIPS[CHIP][0], 0)),
        mock.patch.object(core, "_launch", wraps=core._launch) as launch,
        jax.sharding.use_abstract_mesh(mesh),
    ):
        # A new function each time, or JAX would answer from its caches.
        lowered = jax.jit(lambda *each: function(*each)).lower(*types)
        program = lowered.compile()
        kernels = []
        for path, call in zip(
            sorted(Path(folder).glob("*.ptx"), key=os.path.getmtime),
            launch.call_args_list,
            strict=True,
        ):
            log, (_, grid, _, _, shared, *_) = (
                path.with_suffix(".ptxas").read_text(),
                call.args,
            )
            assert f"sm_{CHIPS[CHIP][0]}0" in log
            kernels.append(
                Kernel(
                    path.read_text(),
                    int(re.search(r"Used (\d+) registers", log)[1]),
                    int(re.search(r"(\d+) bytes spill stores", log)[1]),
                    int(np.prod(grid)),
                    core._smem_tree_size(shared),
                )
            )
    hlo, temporaries = program.as_text(), program.memory_analysis().temp_size_in_bytes
    return Compiled(
        count_kernels(hlo), hlo.count(" while("), temporaries, kernels, lowered.out_info
    )
