"""Runs XLA and ptxas for a GPU that is only described. It needs the `emulator` extra.

Mosaic GPU tells no one its launch sizes. So this replaces one of its functions while it
compiles, which the library itself never does.
"""

import importlib.util
import itertools
import os
import re
import shutil
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
from jax.experimental.topologies import get_topology_desc
from jax.extend.mlir import ir

from esoc_jax._backends import pallas

from .hlo import count_kernels
from .machine import execute

# Compute capability, multiprocessors, and the shared memory of one, in KiB.
CHIPS = {
    "T4": ((7, 5), 40, 64),
    "A100": ((8, 0), 108, 164),
    "A10": ((8, 6), 72, 100),
    "L4": ((8, 9), 58, 100),
    "H100": ((9, 0), 132, 228),
    "B200": ((10, 0), 148, 228),
    "RTX5090": ((12, 0), 170, 100),
}
# Mosaic GPU assembles for whichever chip it saw first, so a process keeps to one.
# JAX 0.10 cannot compile the kernels for an A100.
CHIP = os.environ.get("ESOC_CHIP", "A100" if jax.__version_info__ >= (0, 11) else "H100")
_serial_numbers = itertools.count()
# The tests turn LLVM's optimizations off, but a GPU's code must be what users get.
_OPTIMIZED = {
    "xla_backend_optimization_level": 3,
    "xla_llvm_disable_expensive_passes": False,
}


def _obstacle():
    if importlib.util.find_spec("jax_cuda13_plugin") is None:
        return 'needs `pip install ".[emulator]"`'
    if shutil.which("nvidia-smi"):
        return "Mosaic GPU assembles for one chip in a process, and this host has its own"
    capability = "{}.{}".format(*CHIPS[CHIP][0])
    chip = SimpleNamespace(compute_capability=capability, device_kind=CHIP)
    return pallas.obstacle("cuda", [chip])


OBSTACLE = _obstacle()  # why no kernel can be compiled and emulated here


def described_gpus(count=1, chip=CHIP):
    (major, minor), cores, shared = CHIPS[chip]
    features = "feature_extension: ACCELERATED_FEATURES" * (major >= 10)
    capability = f"major: {major} minor: {minor} {features}"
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
        f"gpu_device_info {{ cuda_compute_capability {{ {capability} }} {listed} }} "
        f'platform_name: "CUDA" device_description_str: "{chip}" '
        "dnn_version_info { major: 9 }"
    )
    return get_topology_desc(
        chip, "cuda", target_config=target, topology=f"1x1x{count}"
    ).devices


@dataclass
class Kernel:
    ptx: str
    registers: int
    spilled_bytes: int
    blocks: int
    shared_bytes: int

    def run(self, arguments, result_types, skew=0.0):
        """The results and the cost. The kernel takes the arrays of both in order."""
        results = jax.tree.map(lambda a: np.empty(a.shape, a.dtype), result_types)
        inputs, outputs = (
            [np.ascontiguousarray(a) for a in jax.tree.leaves(tree) if a.size]
            for tree in (arguments, results)
        )
        cost = execute(self.ptx, inputs, outputs, self.blocks, self.shared_bytes, skew)
        return results, cost._replace(spilled_bytes=self.spilled_bytes)


@dataclass
class Compiled:
    hlo: str
    temporary_bytes: int
    kernels: list[Kernel]  # those from Mosaic GPU
    results: object  # a pytree of shapes

    @property
    def launches(self):
        return count_kernels(self.hlo)

    @property
    def loops(self):
        return self.hlo.count(" while(")

    def run(self, *arguments, skew=0.0):
        """For a program of one kernel."""
        (kernel,) = self.kernels
        return kernel.run(arguments, self.results, skew)


def compile_for_gpu(function, *arguments, chip=CHIP):
    sharding = jax.sharding.make_single_device_sharding(described_gpus(chip=chip)[0])
    types = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), arguments
    )
    # A new function each time, or JAX would answer from its caches.
    return compile_traced(jax.jit(lambda *each: function(*each)).trace(*types))


def compile_kernel(kernel, *arguments):
    """For a kernel that is called directly, and so has not been told its device."""
    with jax.default_device(described_gpus()[0]):
        return compile_for_gpu(kernel, *arguments)


@contextmanager
def _never_stored():
    """A program that came from JAX's persistent cache would leave no PTX to read."""
    name = "jax_persistent_cache_min_compile_time_secs"
    before = getattr(jax.config, name)
    jax.config.update(name, np.inf)
    try:
        yield
    finally:
        jax.config.update(name, before)


def compile_traced(traced):
    """Compiles what `jax.jit(...).trace` gives for arguments on `described_gpus`."""
    from jax.experimental.mosaic.gpu import core

    capability, launches, launch = CHIPS[CHIP][0], [], core._launch

    @contextmanager
    def recorded(token, grid, cluster, block, shared, *rest, **options):
        # A kernel that Mosaic has seen before would not be compiled, or written out.
        function = ir.InsertionPoint.current.block.owner
        function.attributes["esoc.serial"] = ir.StringAttr.get(str(next(_serial_numbers)))
        with launch(token, grid, cluster, block, shared, *rest, **options) as inside:
            yield inside
        launches.append((int(np.prod(grid)), core._smem_tree_size(shared)))

    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.dict(os.environ, MOSAIC_GPU_DUMP_TO=folder),
        mock.patch.object(core, "_launch", recorded),
        _never_stored(),
    ):
        lowered = traced.lower()
        program = lowered.compile(_OPTIMIZED)
        kernels = []
        paths = sorted(Path(folder).glob("*.ptx"), key=os.path.getmtime)
        for path, sizes in zip(paths, launches, strict=True):
            log = path.with_suffix(".ptxas").read_text()
            assert "sm_{}{}".format(*capability) in log
            kernels.append(
                Kernel(
                    path.read_text(),
                    int(re.search(r"Used (\d+) registers", log)[1]),
                    int(re.search(r"(\d+) bytes spill stores", log)[1]),
                    *sizes,
                )
            )
    temporaries = program.memory_analysis().temp_size_in_bytes
    return Compiled(program.as_text(), temporaries, kernels, lowered.out_info)
