"""The default on hosts with GPUs, whatever surrounds the call. Nothing here needs one."""

import warnings
from contextlib import nullcontext
from unittest import mock

import jax
import numpy as np
import pytest
from emulator.compiler import compile_traced, described_gpus
from jax.experimental import checkify
from jax.extend.core import jaxprs_in_params
from problems.meshes import Spread, gradient_of
from reference import run_python

import esoc_jax as esoc
from esoc_jax._backends import pallas
from esoc_jax._dispatch import context

pytestmark = [
    pytest.mark.skipif(bool(pallas.obstacle("cuda")), reason="this JAX has no GPU kernel"),
    pytest.mark.usefixtures("on_cpu", "passing_probe"),
]
POINT = np.ones((24, 9), np.float32), np.ones((24, 4), np.float32)


def lowered(style="one device", operation=esoc.project, gradient=False):
    spread = Spread(style, jax.devices("cpu"))
    with spread.current():
        traced = spread.trace(operation, gradient, *POINT)
        return traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(
    ("gpus", "is_fused"),
    [
        ([{}] * 8, True),
        ([{}] * 9, False),
        ([{"local_hardware_id": 8}], False),
        ([{}, {"device_kind": "A10"}], False),
        ([{"compute_capability": "7.5"}], False),
        ([], False),
    ],
)
def test_hosts_that_mosaic_cannot_serve(gpus, is_fused, attach_gpus, passing_probe):
    attach_gpus(*gpus)
    assert ("mosaic_gpu" in lowered()) == is_fused == bool(passing_probe)


@pytest.mark.parametrize(("capability", "is_fused"), [("8.9", False), ("9.0", True)])
def test_jax_0_10_needs_hopper(capability, is_fused, attach_gpus, monkeypatch):
    """For an older chip its compiler would abort the process."""
    gpus = attach_gpus({"compute_capability": capability})
    monkeypatch.setattr(context, "target_gpus", lambda _: gpus)
    monkeypatch.setattr(jax, "__version_info__", (0, 10, 2))
    monkeypatch.setattr(jax, "default_device", mock.MagicMock(value=None))
    assert ("mosaic_gpu" in lowered()) == is_fused
    refusal = pytest.raises(ValueError, match=r'pip install -U "jax\[cuda13]"')
    with esoc.default_implementation("pallas"), nullcontext() if is_fused else refusal:
        lowered()


def test_the_probe_keeps_off_idle_devices(attach_gpus, passing_probe):
    gpus = attach_gpus({}, {"memory_stats": lambda: {"peak_bytes_in_use": 512}}, {})
    lowered()
    assert passing_probe == [gpus[1]]


def test_processes_that_share_a_program_ask_no_probe(passing_probe, monkeypatch):
    monkeypatch.setattr(jax, "process_count", lambda *_: 2)
    assert "mosaic_gpu" not in lowered("explicit") + lowered("shard_map")
    assert not passing_probe
    assert "mosaic_gpu" in lowered()


def test_the_probe_in_a_thread_that_outlives_the_main_one():
    code = """
import threading, jax, numpy as np
from esoc_jax._algorithms import Operands, Operation
from esoc_jax._algorithms.exact import EXACT
from esoc_jax._dispatch import probe
probe.verdicts._fused = probe.one_cone.plain
def late(devices=jax.devices("cpu")):
    threading.main_thread().join()
    point = np.ones(3, "f4"), np.ones(2, "f4")
    operation = Operation(EXACT, "solve", "primal", 3, None)
    print(probe.passes(operation, Operands(point), devices))
threading.Thread(target=late).start()
"""
    status, output = run_python(code)
    assert status == 0 and "Traceback" not in output
    assert output == "True\n" or "can't create new thread" in output


def steps(jaxpr):
    for equation in jaxpr.eqns:
        yield equation.primitive.name, *(str(each.aval) for each in equation.outvars)
        for inner in jaxprs_in_params(equation.params):
            yield from steps(inner)


SETTINGS = {
    "no x64": lambda: jax.enable_x64(False),
    "standard promotion": lambda: jax.numpy_dtype_promotion("standard"),
    "debug_nans": lambda: jax.debug_nans(True),
    "disable_jit": jax.disable_jit,
}


@pytest.mark.parametrize(
    "setting", [*SETTINGS, "checkify", "explicit", "shard_map", "pmap"]
)
def test_nothing_ambient_changes_a_threads_program(setting, monkeypatch):
    from esoc_jax._backends.pallas.gpu import kernel

    programs, translate = [], kernel.translate

    def record(team, program, *registers):
        programs.append(tuple(steps(program.jaxpr)))
        return translate(team, program, *registers)

    monkeypatch.setattr(kernel, "translate", record)
    lowered(gradient=True)
    expected, programs[:] = set(programs), []
    with SETTINGS.get(setting, nullcontext)():
        if setting == "checkify":
            checked = checkify.checkify(gradient_of(esoc.project), checkify.all_checks)
            lowered(operation=lambda z, w: checked(z, w)[1])
        else:
            lowered("one device" if setting in SETTINGS else setting, gradient=True)
    assert set(programs) == expected and len(expected) == 2


@pytest.mark.needs("emulator")
@pytest.mark.sweep
@pytest.mark.parametrize("stage", ["Program", "translate"])
@pytest.mark.parametrize("style", ["one device", "automatic", "explicit", "shard_map"])
def test_a_kernel_that_fails_to_lower_leaves_xla(stage, style, monkeypatch):
    from esoc_jax._backends.pallas.gpu import kernel

    def broken(*_):
        raise KeyError("reshard")

    def twice(z, w):
        return esoc.project(z, w), esoc.project(z[:, None], w[:, None])

    monkeypatch.setattr(kernel, stage, broken)
    spread = Spread(style, described_gpus(4))
    with warnings.catch_warnings(record=True) as caught, spread.current():
        warnings.simplefilter("always")
        program = compile_traced(spread.trace(twice, False, *POINT))
    (warning,) = caught
    assert "KeyError: 'reshard'" in str(warning.message)
    assert program.launches and "mosaic_gpu" not in program.hlo
    with esoc.default_implementation("pallas"), pytest.raises(KeyError):
        lowered()
