"""Lowering for GPU and TPU, which needs no device. See also benchmarks/accelerators.py."""

from functools import partial

import jax
import numpy as np
import pytest
from jax.sharding import AbstractDevice, AbstractMesh, use_abstract_mesh
from reference import B, mixed_points, worst_error

import esoc_jax as esoc
from esoc_jax import cones
from esoc_jax._algorithms import Operation
from esoc_jax._backends import pallas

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
@pytest.mark.parametrize("p", [8, 32])
def test_the_default_is_plain_xla(platform, p):
    text = lower(partial(with_vjp, None), platform, (999, p), (999, 5))
    assert "custom_call" not in text
    assert text.count("stablehlo.while") == (p > 8)


@pytest.mark.parametrize("platform", CHIPS)
def test_the_monotone_cone_lowers(platform):
    assert "custom_call" not in lower(
        cones.MonotoneExtendedSecondOrder(9, 3).project, platform, (5, 12)
    )


@pytest.mark.parametrize("platform", CHIPS)
@pytest.mark.parametrize(
    ("p", "q", "dtype"), [(3, 3, "float32"), (32, 32, "bfloat16"), (500, 70, "bfloat16")]
)
def test_pallas_is_one_kernel(platform, p, q, dtype):
    run = partial(
        lower, partial(with_vjp, "pallas"), platform, (999, p), (999, q), dtype=dtype
    )
    if pallas.obstacle(platform):
        with pytest.raises(ValueError, match="needs JAX 0.12"):
            run()
    else:
        text = run()
        assert (
            text.count(f"@{KERNEL_CALLS[platform]}") == 1 and "stablehlo.while" not in text
        )


def test_what_a_platform_cannot_run_is_refused():
    with pytest.raises(ValueError, match="runs on CPU only"):
        lower(partial(esoc.project, implementation="native"), "tpu", (2,), (2,))
    with pytest.raises(TypeError, match="no float64"):
        lower(
            partial(esoc.project, implementation="pallas"),
            "tpu",
            (2,),
            (2,),
            dtype="float64",
        )


def test_none_never_picks_the_interpreter():
    assert "esoc_project" not in jax.jit(esoc.project).lower(*B).as_text(debug_info=True)


@pytest.mark.skipif(pallas.obstacle("cuda") is not None, reason="needs a newer JAX")
@pytest.mark.parametrize(("n", "p", "q"), [(70, 5, 3), (3, 9, 16), (3, 330, 5)])
@pytest.mark.parametrize("part", ["primal", "dual"])
def test_gpu_blocks_in_the_gpu_interpreter(n, p, q, part, rng, standard_promotion, on_cpu):
    from jax.experimental.pallas.mosaic_gpu import InterpretGPUParams

    from esoc_jax._backends.pallas import gpu

    z, w = mixed_points(rng, n, p, q, np.float32)
    dual = part == "dual"
    slopes = rng.uniform(0.5, 2, p).astype(np.float32) if dual else None
    z = -z if dual else z
    project = partial(gpu.project, Operation("project", part, p, "pallas"))
    with jax.enable_x64(False):
        results = jax.jit(partial(project, interpret=InterpretGPUParams()))(z, w, slopes)
    assert worst_error(z, w, getattr(results, part), dual=dual, slopes=slopes) <= 8
