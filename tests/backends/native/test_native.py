"""The C++ kernel: that it is there, and that each of its builds keeps the contract."""

import os
import shutil
import subprocess
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import SHAPES, assert_contract, mixed_points

import esoc_jax as esoc
from esoc_jax import cones
from esoc_jax._backends import native

pytestmark = pytest.mark.usefixtures("on_cpu")


def test_it_is_the_default_on_cpu_and_needs_no_temporary():
    assert native.obstacle() is None
    z = np.ones((1000, 50), np.float32)
    compiled = jax.jit(esoc.project).lower(z, z).compile()
    assert "esoc_jax_kernel" in compiled.as_text()
    assert compiled.memory_analysis().temp_size_in_bytes < 1000


@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_it_compiles_against_the_installed_jaxlib():
    """An install uses the oldest jaxlib's headers, but the warning's remedy uses these."""
    package = Path(__file__).parents[3] / "esoc_jax"
    binding = package / "_library/exports.cc"
    headers = "-I", package, "-isystem", jax.ffi.include_dir()
    subprocess.run(["c++", "-std=c++17", "-fsyntax-only", *headers, binding], check=True)


@pytest.mark.parametrize("variant", [b"baseline", b"avx2", b"avx512"])
def test_every_variant(variant, dtype, rng):
    library = native.load()
    fastest = library.EsocVariant()
    if not library.EsocSelectVariant(variant):
        pytest.skip("this build, or this processor, lacks the instructions")
    try:
        for p, q in SHAPES:
            scales = np.geomspace(1e-30, 1e30, 45)[:, None]
            z, w = ((a * scales).astype(dtype) for a in mixed_points(rng, 45, p, q))
            assert_contract(z, w, "native")
    finally:
        library.EsocSelectVariant(fastest)


@pytest.mark.parametrize("half", [jnp.float16, jnp.bfloat16])
def test_every_half_precision_number(half):
    """z = 0 and w = [h] gives u = h / 2, rounded to even; z = inf gives h back."""
    w = np.arange(2**16, dtype=np.uint16).view(half)[:, None]
    with np.errstate(all="ignore"):
        wide = w.astype(np.float64)
        w = w[np.isfinite(wide) & (np.abs(wide) > 1e-37)][:, None]
    for z, factor in ((0, 0.5), (np.inf, 1)):
        u = esoc.project(np.full_like(w, z), w, implementation="native")[1]
        assert (np.asarray(u) == (w.astype(np.float64) * factor).astype(half)).all()


@pytest.mark.skipif("ESOC_HUGE_TEST" not in os.environ, reason="needs 14 GB")
def test_more_than_2_to_the_31_numbers():
    rows = 2**27 + 5
    z = jnp.ones((rows, 1), jnp.bfloat16).at[-1].set(-2)
    x, u = esoc.project(z, jnp.full((rows, 16), 1, jnp.bfloat16), implementation="native")
    x, u = np.asarray(x), np.asarray(u)
    assert u.size > 2**31 and x[-1] == 1 and (u[-1] == 0.25).all()
    assert (x[:-1].view(np.uint16) == np.array(2.5, x.dtype).view(np.uint16)).all()
    assert (u[:-1].view(np.uint16) == np.array(0.625, u.dtype).view(np.uint16)).all()


def with_vjp(function):
    def both(*point):
        value, pull = jax.vjp(function, *point)
        return value, pull(value)

    return both


@pytest.mark.parametrize(
    "function",
    [
        partial(esoc.project, axis=1),
        partial(esoc.project_dual, axis=1, smoothing=0.5),
        lambda z, w: jax.vmap(esoc.project, 1, 1)(z[0], w[0]),
        lambda z, w: (
            cones.ExtendedSecondOrder(30, 20, 2.0).frozen().dual.project(z, axis=1)
        ),
    ],
)
def test_another_axis_is_never_transposed(function):
    z = np.ones((1, 50, 2000), np.float32)
    compiled = jax.jit(with_vjp(function)).lower(z, z).compile()
    assert compiled.as_text().count('"esoc_jax_kernel"') == 2
    assert compiled.memory_analysis().temp_size_in_bytes < z.nbytes / 10
