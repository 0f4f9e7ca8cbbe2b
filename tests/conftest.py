"""The suite runs with x64 on, strict promotion, and four CPU devices."""

import jax
import numpy as np
import pytest

import esoc_jax as esoc

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_default_matmul_precision", "highest")
jax.config.update("jax_num_cpu_devices", 4)


@pytest.fixture(params=esoc.implementations())
def implementation(request):
    return request.param


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    on_chip = jax.default_backend() != "cpu"
    wants_pallas = request.node.callspec.params.get("implementation") == "pallas"
    if request.param == "float64" and on_chip and wants_pallas:
        pytest.skip("the Pallas kernel has no float64 on accelerators")
    return np.dtype(request.param)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def standard_promotion():
    """For third-party code, and for tests of promotion itself."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture(scope="module", autouse=True)
def forget_compiled_programs():
    """Thousands of live executables would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
