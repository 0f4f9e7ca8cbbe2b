"""The suite runs with x64 on, strict promotion, and four CPU devices."""

import logging

import jax
import numpy as np
import pytest

import esoc_jax as esoc

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_default_matmul_precision", "highest")
jax.config.update("jax_num_cpu_devices", 4)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except TypeError as error:
        if jax.default_backend() != "cpu" and "has no float64" in str(error):
            pytest.skip("the Pallas kernel has no float64 on accelerators")
        raise


@pytest.fixture
def on_cpu():
    with jax.default_device(jax.devices("cpu")[0]):
        yield


@pytest.fixture(params=esoc.implementations())
def implementation(request):
    return request.param


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    return np.dtype(request.param)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def compilations(caplog):
    """A function that counts the compilations so far."""
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        yield lambda: sum("Compiling" in record.message for record in caplog.records)


@pytest.fixture
def standard_promotion():
    """For third-party code, and for tests of promotion itself."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture(scope="module", autouse=True)
def compilation(request):
    """Only modules that test rounding wait for the slow optimizations of LLVM."""
    quick = getattr(request.module, "QUICK_COMPILE", True)
    jax.config.update("jax_disable_most_optimizations", quick)
    yield
    jax.clear_caches()  # thousands of executables would exhaust the memory maps
