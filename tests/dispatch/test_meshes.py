"""Every operation and its gradient on every mesh: run on CPU, and lowered for the rest."""

import re
from functools import cache

import jax
import numpy as np
import pytest
from problems.meshes import (
    COLLECTIVE,
    MESHES,
    MIXED_MESHES,
    OPERATIONS,
    Spread,
    gradient_of,
)
from reference import assert_close, mixed_points

import esoc_jax as esoc
from esoc_jax._backends import pallas

pytestmark = pytest.mark.usefixtures("on_cpu")
POINT = mixed_points(np.random.default_rng(0), 24, 9, 4, np.float32)


def matrix(test):
    for name, values in {"name": OPERATIONS, "style": MESHES, "gradient": (0, 1)}.items():
        test = pytest.mark.parametrize(name, values)(test)
    return pytest.mark.sweep(test)


@cache
def on_one_device(name, gradient):
    function = gradient_of(OPERATIONS[name]) if gradient else OPERATIONS[name]
    return jax.device_get(jax.jit(function)(*POINT))


def lowered_for(platform, name, style, gradient):
    spread = Spread(style, jax.devices("cpu"))
    with spread.current():
        traced = spread.trace(OPERATIONS[name], gradient, *POINT)
        return traced.lower(lowering_platforms=(platform,)).as_text()


@matrix
@pytest.mark.parametrize("implementation", [None, "xla"])
def test_on_cpu(name, style, gradient, implementation):
    expected, spread = on_one_device(name, gradient), Spread(style, jax.devices("cpu"))
    with spread.current(), esoc.default_implementation(implementation):
        program = spread.trace(OPERATIONS[name], gradient, *POINT).lower().compile()
        assert_close(program(*jax.device_put(POINT, spread.rows)), expected, 1e-4)
    if style not in MIXED_MESHES or implementation == "xla":
        assert not re.findall(COLLECTIVE, program.as_text())


@matrix
@pytest.mark.usefixtures("passing_probe")
def test_for_cuda(name, style, gradient):
    text = lowered_for("cuda", name, style, gradient)
    is_fused = not (
        pallas.obstacle("cuda") or name == "solve_multiplier" or style in MIXED_MESHES
    )
    if is_fused:  # the partitioner lowers its kernels later
        assert "mosaic_gpu" in text or "CustomSPMDPartitioning" in text
    else:
        assert "mosaic_gpu" not in text


@matrix
@pytest.mark.parametrize("implementation", [None, "pallas"])
def test_for_tpu(name, style, gradient, implementation):
    with esoc.default_implementation(implementation):
        text = lowered_for("tpu", name, style, gradient)
    assert "CustomSPMDPartitioning" not in text  # which its compiler cannot call back
    if name == "project" or implementation is None:
        is_local = style in ("one device", "explicit", "shard_map", "pmap")
        assert ("tpu_custom_call" in text) == (is_local and implementation == "pallas")
