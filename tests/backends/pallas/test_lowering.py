"""Lowering for GPU and TPU, which needs no device. See also benchmarks/gpu_counts.py."""

from functools import partial

import jax
import numpy as np
import pytest
from jax.sharding import AbstractDevice, AbstractMesh, use_abstract_mesh
from reference import B

import esoc_jax as esoc
from esoc_jax import cones
from esoc_jax._backends import pallas

pytestmark = pytest.mark.usefixtures("on_cpu")
CHIPS = {"cuda": ("NVIDIA H100", None), "tpu": ("TPU v5 lite", 1)}
KERNEL_CALLS = {"cuda": "mosaic_gpu_v2", "tpu": "tpu_custom_call"}


def lower(function, platform, *shapes, dtype="float32"):
    types = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
    chip = AbstractMesh((), (), abstract_device=AbstractDevice(*CHIPS[platform], platform))
    allowed = [jax.export.DisabledSafetyCheck.custom_call(KERNEL_CALLS[platform])]
    with use_abstract_mesh(chip):
        export = jax.export.export(
            jax.jit(function), platforms=[platform], disabled_checks=allowed
        )
        return export(*types).mlir_module()


def with_vjp(implementation, z, w):
    value, pull = jax.vjp(partial(esoc.decompose, implementation=implementation), z, w)
    return value, pull(value)


@pytest.mark.parametrize("platform", CHIPS)
@pytest.mark.parametrize("p", [32, 33])
def test_with_no_device_to_probe_the_default_is_plain_xla(platform, p):
    text = lower(partial(with_vjp, None), platform, (999, p), (999, 5))
    assert "custom_call" not in text
    assert ("stablehlo.while" in text) == (p > 32)


@pytest.mark.parametrize("platform", CHIPS)
def test_the_monotone_cone_lowers(platform):
    assert "custom_call" not in lower(
        cones.MonotoneExtendedSecondOrder(9, 3).project, platform, (5, 12)
    )


@pytest.mark.parametrize("platform", CHIPS)
@pytest.mark.parametrize(
    ("p", "q", "dtype"), [(3, 3, "float32"), (32, 32, "float16"), (500, 70, "bfloat16")]
)
def test_pallas_lowers_to_its_kernels(platform, p, q, dtype):
    run = partial(
        lower, partial(with_vjp, "pallas"), platform, (999, p), (999, q), dtype=dtype
    )
    if pallas.obstacle(platform):
        with pytest.raises(ValueError, match=r'pip install -U "jax\[cuda13]"'):
            run()
    else:
        text = run()
        assert text.count(f"@{KERNEL_CALLS[platform]}") == 1 + (platform == "cuda")
        assert "stablehlo.while" not in text


def test_what_a_platform_cannot_run_is_refused():
    with pytest.raises(ValueError, match="runs on CPU only"):
        lower(partial(esoc.project, implementation="native"), "tpu", (2,), (2,))
    with pytest.raises(ValueError, match="runs on NVIDIA GPUs"):
        jax.jit(partial(with_vjp, "pallas")).trace(*map(np.float32, B)).lower(
            lowering_platforms=("rocm",)
        )
    with pytest.raises(TypeError, match="no float64"):
        lower(
            partial(esoc.project, implementation="pallas"),
            "tpu",
            (2,),
            (2,),
            dtype="float64",
        )


def test_what_does_not_fit_on_a_tpu_is_refused(monkeypatch):
    def sloped(z, w):
        return esoc.decompose(z, w, slopes=z, implementation="pallas")

    monkeypatch.setitem(CHIPS, "tpu", ("TPU v4", 1))
    assert "tpu_custom_call" in lower(sloped, "tpu", (99, 4096), (99, 4096))
    assert "tpu_custom_call" in lower(sloped, "tpu", (2, 8192), (2, 8192))
    with pytest.raises(ValueError, match=r"needs \d+ MiB of VMEM.*can spare 12"):
        lower(sloped, "tpu", (99, 8192), (99, 8192))


def test_none_never_picks_the_interpreter():
    assert "esoc_project" not in jax.jit(esoc.project).lower(*B).as_text(debug_info=True)
