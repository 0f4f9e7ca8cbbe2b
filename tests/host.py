"""What a test needs of its host, and which tests say something about a GPU."""

import importlib.util
from functools import cache

import jax
import pytest
from emulator import compiler

import esoc_jax as esoc
from esoc_jax._backends import native

JUDGES = "clarabel", "cvxpy", "diffcp"
_IN_CPP = "interior_point", "interior_point, sparse", "clarabel"
tests_a_gpu = False  # its own or an emulated one; conftest.py sets this before collecting


@cache
def default_implementation():
    names = esoc.implementations()
    wanted = "pallas" if tests_a_gpu else "native"
    return wanted if wanted in names else "xla"


def parameters_of(case):
    return case.callspec.params if hasattr(case, "callspec") else {}


def needs_of(case):
    """The names in its marks `needs`, and what the names among its parameters imply."""
    needs = {name for mark in case.iter_markers("needs") for name in mark.args}
    names = [each for each in parameters_of(case).values() if isinstance(each, str)]
    if {"native", *_IN_CPP}.intersection(names):
        needs.add("native")
    if parameters_of(case).get("method") == "clarabel":
        needs.add("clarabel")
    return needs


@cache
def obstacle_to(need):
    if need == "emulator":
        return compiler.OBSTACLE
    if need == "native":
        return native.obstacle() and "needs the C++ kernel"
    return None if importlib.util.find_spec(need) else f"needs {need}"


def is_for_a_cpu(case):
    """It is pinned there, or asks for what runs nowhere else."""
    pinned = {"native", "clarabel", "emulator"}
    return "on_cpu" in case.fixturenames or bool(pinned & needs_of(case))


def skip_if_the_host_explains(error):
    """A missing judge, or the fused kernel's refusal of float64, is no failure."""
    if isinstance(error, ModuleNotFoundError) and error.name in JUDGES:
        pytest.skip(f"needs {error.name}")
    if isinstance(error, TypeError) and "has no float64 on cuda" in str(error):
        pytest.skip("the fused kernel has no float64 on a GPU")


def has_gpu():
    return jax.default_backend() == "gpu"
