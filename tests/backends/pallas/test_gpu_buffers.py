"""Mosaic GPU takes only aligned buffers, and XLA would hand it pointers into others."""

import re

import host
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from emulator.compiler import compile_for_gpu
from reference import assert_close, mixed_points, worst_error

import esoc_jax as esoc
from esoc_jax import cones


def _gradient_through_a_join(s):
    weights = jnp.arange(2.0 * 1025 * 5, dtype=s.dtype).reshape(-1, 5)
    return jax.grad(
        lambda z: (
            jnp.concatenate([z[:1], esoc.project(z[1:], z[1:])[0], z]) ** 2 * weights
        ).sum()
    )(s)


def _in_a_scan(s):
    return jax.lax.scan(lambda _, z: (None, esoc.project(z[1:], z[1:])), None, s)[1]


SLICED = {
    "rows": (lambda z: esoc.project(z[1:], z[1:, :3]), (1025, 5)),
    "a vector": (lambda s: esoc.project(s[:3], s[3:]), (67,)),
    "a product": (
        lambda s: cones.Product(cones.Zero(3), cones.SecondOrder(64)).project(s[1:]),
        (65, 67),
    ),
    "an update": (lambda z: z.at[1:].set(esoc.project(2 * z[1:], z[1:] + 1)[0]), (1025, 5)),
    "a gradient": (_gradient_through_a_join, (1025, 5)),
    "a scan": (_in_a_scan, (3, 65, 5)),
}


@pytest.mark.needs("emulator")
@pytest.mark.parametrize("name", SLICED)
def test_no_kernel_gets_a_pointer_into_a_larger_array(name):
    """XLA would wrap such a call, with the slices, in a fusion."""
    function, shape = SLICED[name]
    with esoc.default_implementation("pallas"):
        hlo = compile_for_gpu(function, np.ones(shape, np.float32)).hlo
    assert "mosaic_gpu" in hlo and not re.search("dynamic.slice.fusion", hlo)


@pytest.mark.only_for_a_gpu
@pytest.mark.usefixtures("emulated_gpu")
@pytest.mark.parametrize("name", SLICED)
def test_slices(name, rng):
    function, shape = SLICED[name]
    s, found = rng.standard_normal(shape, np.float32), []
    for implementation in ("pallas", "xla"):
        with esoc.default_implementation(implementation):
            found.append(jax.jit(function)(s))
    assert_close(*found, 1e-4)


@pytest.mark.only_for_a_gpu
@pytest.mark.usefixtures("emulated_gpu")
@pytest.mark.parametrize("copy", [True, None])
def test_a_view_from_another_library(copy, rng):
    """One that is not copied may be refused, but never misread."""
    library = pytest.importorskip("cupy") if host.has_gpu() else np
    z, w = mixed_points(rng, 101, 5, 3, np.float32)
    try:
        views = [jnp.from_dlpack(library.asarray(a)[1:], copy=copy) for a in (z, w)]
        found = jax.device_get(esoc.project(*views, implementation="pallas"))
    except jax.errors.JaxRuntimeError as error:
        assert not copy and "align" in str(error)
    else:
        assert worst_error(z[1:], w[1:], found) <= 8
