"""The suite runs with x64 on, strict promotion, and four CPU devices."""

import gc
import itertools
import logging
import os
import random
import warnings
from collections import defaultdict
from contextlib import ExitStack, nullcontext
from pathlib import Path
from types import SimpleNamespace

import host
import jax
import numpy as np
import pytest
from emulator import stand_in
from emulator.compiler import OBSTACLE as EMULATOR_OBSTACLE
from host import parameters_of
from problems.algebras import algebra, in_jax

import esoc_jax as esoc
from esoc_jax._backends import native, xla
from esoc_jax._dispatch import choice, context
from esoc_jax._dispatch.probe import verdicts

if not EMULATOR_OBSTACLE:
    # Or the plugin would look for a driver, and give up. Subprocesses read the variable.
    os.environ["JAX_PLATFORMS"] = "cpu"
    jax.config.update("jax_platforms", "cpu")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # workers share the card
# The workers keep every core busy, so compiling a program in parts only adds work.
os.environ["XLA_FLAGS"] = (
    f"--xla_cpu_parallel_codegen_split_count=1 {os.environ.get('XLA_FLAGS', '')}"
)
if jax.__version_info__ < (0, 11):  # there the older code generator is far quicker
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)
# Most tests are about what is computed, and not how LLVM's optimizations round it. On a
# GPU, they are about the code that users get.
jax.config.update("jax_disable_most_optimizations", not host.has_gpu())
gc.set_threshold(100_000, 20, 100)  # tracing makes many objects, and few cycles
# Only the interpreter runs this, and the sweeps sample it.
_ON_NO_CHIP = {"implementation": "pallas", "dtype": "float64"}
_MOST_MEMORY_MAPS = 30_000  # Linux allows a process about twice as many
# JAX makes this part of the key of its caches, so a fixture need not clear them.
_circumstances = jax.make_user_context(())


def _compiling_apart(name):
    """Shares programs only with tests that are in the same circumstances."""
    return _circumstances(tuple(sorted({*_circumstances.value, name})))


def _left_out(cases, seed):
    """All but a sample in which each value of each parameter appears."""
    cases = random.Random(seed).sample(cases, len(cases))
    cases.sort(key=lambda case: not _is_default(case))  # the default wins ties
    values = {c: {(k, repr(v)) for k, v in parameters_of(c).items()} for c in cases}
    unseen = set().union(*values.values())
    while unseen:
        unseen -= values.pop(max(values, key=lambda case: len(values[case] & unseen)))
    return values


def _is_default(case):
    return parameters_of(case).get("implementation") == host.default_implementation()


def _is_slow(case):
    """Whether a mark `costly` names a value of one of its parameters, or none at all."""
    values = set(map(repr, parameters_of(case).values()))
    return any(
        not mark.args or values.intersection(map(repr, mark.args))
        for mark in case.iter_markers("costly")
    )


def _keep_one_case_each(items, seed, share):
    cases = defaultdict(list)
    for item in items:
        if not item.get_closest_marker("exhaustive"):
            cases[item.function, _is_default(item)].append(item)
    for (function, is_default), group in cases.items():
        rng = random.Random(seed + function.__name__)
        is_kept = is_default or rng.random() < share
        for case in rng.sample(group, len(group) - is_kept):
            case.add_marker("exhaustive")


def _keep_one_case_in_jax(items):
    """Each case of the interior point method in JAX compiles for seconds."""
    cases = defaultdict(list)
    for item in items:
        is_in_jax = parameters_of(item).get("method") == "interior_point, in JAX"
        if is_in_jax and not item.get_closest_marker("exhaustive"):
            cases[item.function].append(item)
    for function, group in cases.items():
        for case in random.Random(function.__name__).sample(group, len(group) - 1):
            case.add_marker("exhaustive")


def pytest_addoption(parser):
    parser.addoption(
        "--one-case",
        action="store_true",
        help="run one seeded case of each test, and one more on the native kernel",
    )
    parser.addoption(
        "--gpu",
        action="store_true",
        help="run what says something about a GPU: on a real one, or else emulated",
    )
    parser.addoption("--one-case-seed", default="0", help="picks other cases")
    parser.addoption(
        "--share",
        type=float,
        default=1.0,
        help="with --one-case, the share of the other cases to keep beside the native ones",
    )


def pytest_configure(config):
    """The workers, and later runs, share what XLA has compiled."""
    with warnings.catch_warnings(action="ignore"):
        native.is_ready_or_warn()  # which warns once in a process
    host.tests_a_gpu = config.getoption("--gpu") or host.has_gpu()
    if host.tests_a_gpu and not host.has_gpu():
        if EMULATOR_OBSTACLE:
            raise pytest.UsageError(
                f"JAX sees no GPU, and the emulator {EMULATOR_OBSTACLE}"
            )
        standing_in = ExitStack()
        config.add_cleanup(standing_in.close)
        standing_in.enter_context(stand_in.whole_gpu())
    if cache := getattr(config, "cache", None):
        jax.config.update("jax_compilation_cache_dir", str(cache.mkdir("xla")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")


def pytest_generate_tests(metafunc):
    """`implementation` takes every name that can run, unless a test says otherwise."""
    marks = metafunc.definition.iter_markers("parametrize")
    is_given = any("implementation" in mark.args[0] for mark in marks)
    if "implementation" in metafunc.fixturenames and not is_given:
        names = list(esoc.implementations())
        if metafunc.definition.get_closest_marker("no_tpu_kernel") and not host.tests_a_gpu:
            names = [name for name in names if name != "pallas"]  # it would mean "xla"
        metafunc.parametrize("implementation", names, indirect=True)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    sweeps, is_for_gpu = defaultdict(list), config.getoption("--gpu")
    if is_for_gpu:
        config.hook.pytest_deselected(items=list(filter(host.is_for_a_cpu, items)))
        items[:] = itertools.filterfalse(host.is_for_a_cpu, items)
    for item in items:
        if item.get_closest_marker("only_for_a_gpu") and not is_for_gpu:
            item.add_marker("exhaustive")
        if item.get_closest_marker("exhaustive"):
            continue
        marker = item.get_closest_marker("sweep")
        is_on_no_chip = parameters_of(item).items() >= _ON_NO_CHIP.items()
        if is_on_no_chip and (is_for_gpu or not marker):
            item.add_marker("exhaustive")
        elif marker and not (marker.kwargs.get("all_native") and _is_default(item)):
            sweeps[item.function].append(item)
    for function, cases in sweeps.items():
        for case in _left_out(cases, function.__name__):
            case.add_marker("exhaustive")
    if config.getoption("--one-case"):
        _keep_one_case_each(
            items, config.getoption("--one-case-seed"), config.getoption("--share")
        )
    if not is_for_gpu:
        _keep_one_case_in_jax(items)
    for item in filter(_is_slow, items):
        if not item.get_closest_marker("exhaustive") and not is_for_gpu:
            item.add_marker("slow")


def pytest_runtest_setup(item):
    for obstacle in filter(None, map(host.obstacle_to, sorted(host.needs_of(item)))):
        pytest.skip(obstacle)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except Exception as error:
        host.skip_if_the_host_explains(error)
        raise


@pytest.fixture(autouse=True)
def on_cpu_if_it_must_be(request):
    if host.has_gpu() and host.is_for_a_cpu(request.node):
        request.getfixturevalue("on_cpu")


@pytest.fixture(autouse=True)
def loops_spare_the_emulator(request):
    """It would take minutes for each. test_main_jobs.py has one that it does run."""
    loops = request.path.parent.name == "solvers" or "loops" in request.keywords
    if loops and host.tests_a_gpu and not host.has_gpu():
        with esoc.default_implementation("xla"):
            yield
    else:
        yield


@pytest.fixture(autouse=True)
def solvers_call_the_kernel(request):
    """XLA would compile each of their projections. The manual's examples let it."""
    if request.path.parent.name in ("solvers", "cvxpy_layer"):
        request.getfixturevalue("however_tiny")


class Shortfall(Exception):
    """Of what a test expects in full. Unlike a failed assertion, an xfail may excuse it."""


@pytest.fixture(params=["", pytest.param("in full", marks=pytest.mark.exhaustive)])
def in_full(request):
    """Ends a test with all that one could expect of it. A cause makes that a strict xfail.

    Which cases fall short can turn on a processor's rounding, so it is exhaustive.
    """

    def expect(holds, cause=None):
        if not request.param:
            return
        if cause:
            request.applymarker(
                pytest.mark.xfail(reason=cause, raises=Shortfall, strict=True)
            )
        if not np.all(holds):
            raise Shortfall(
                f"{np.size(holds) - np.sum(holds)} of {np.size(holds)} fall short"
            )

    return expect


@pytest.fixture
def on_cpu():
    with jax.default_device(jax.devices("cpu")[0]):
        yield


@pytest.fixture
def implementation(request):
    return request.param


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    return np.dtype(request.param)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def nnx():
    """Flax NNX reads JAX's internals, and so may not load with the newest JAX."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


@pytest.fixture
def lockstep(monkeypatch):
    """Has "xla" search as it does on the automatic mesh of a TPU."""
    monkeypatch.setattr(choice, "axes_left_to_xla", lambda *_: (4,))
    with _compiling_apart("lockstep"), esoc.default_implementation("xla"):
        yield


@pytest.fixture
def however_tiny(monkeypatch):
    """Has the default on a CPU be what it is for a large batch."""
    monkeypatch.setattr(xla, "is_tiny", lambda *_: False)
    with _compiling_apart("however tiny"):
        yield


@pytest.fixture
def as_on_a_gpu():
    """Has "xla" on the CPU take the steps that it takes on an accelerator."""
    with (
        stand_in.gpu_formulas(),
        _compiling_apart("as on a GPU"),
        esoc.default_implementation("xla"),
    ):
        yield


@pytest.fixture
def method(request):
    """The name for one of `every_method.METHODS`, whose algebra may be forced."""
    name, _, way = request.param.partition(", ")
    with in_jax() if way == "in JAX" else algebra(way) if way else nullcontext():
        yield name


@pytest.fixture
def emulated_gpu():
    """Has "pallas" on the CPU mean the GPU's kernels, compiled and then emulated."""
    if host.tests_a_gpu:  # they run already
        yield
        return
    if EMULATOR_OBSTACLE:
        pytest.skip(EMULATOR_OBSTACLE)
    with stand_in.gpu_kernels() as costs, _compiling_apart("emulated GPU"):
        yield
    assert not any(cost.spilled_bytes for cost in costs)


class _Gpu(SimpleNamespace):
    __hash__ = object.__hash__  # as a real device has one


@pytest.fixture
def attach_gpus(monkeypatch):
    """A function that gives this process GPUs, described by what differs from an A100."""

    def attach(*changes):
        a100 = {"device_kind": "A100", "compute_capability": "8.0", "memory_stats": dict}
        gpus = [
            _Gpu(**(a100 | {"local_hardware_id": i} | change))
            for i, change in enumerate(changes)
        ]
        monkeypatch.setattr(context, "attached_devices", lambda *_: gpus)
        monkeypatch.setattr(verdicts, "_verdicts", {})
        return gpus

    return attach


@pytest.fixture
def passing_probe(attach_gpus, monkeypatch):
    """Lists the device of each check."""
    attach_gpus(*[{}] * 4)
    checked = []
    monkeypatch.setattr(verdicts, "_compare", lambda _, device: checked.append(device))
    return checked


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


@pytest.fixture
def optimized():
    """For a test of rounding, or one that runs longer than it compiles."""
    jax.config.update("jax_disable_most_optimizations", False)
    with _compiling_apart("optimized"):
        yield
    jax.config.update("jax_disable_most_optimizations", not host.has_gpu())


def _how_often_to_look(fixture_name, config):
    return "function" if config.getoption("--gpu") else "module"


@pytest.fixture(scope=_how_often_to_look, autouse=True)
def spare_memory_maps():
    """Each executable takes some, and thousands would exhaust them."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_text().count("\n") > _MOST_MEMORY_MAPS:
        jax.clear_caches()
