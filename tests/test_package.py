"""Importing the package, its main job, and its messages when a part is missing."""

import importlib.metadata
from unittest import mock

import jax
import numpy as np
import pytest
from reference import PROJECTED_B, B, run_python

import esoc_jax
from esoc_jax import __main__ as main_job
from esoc_jax import default_implementation, implementations
from esoc_jax._backends import native
from esoc_jax._backends.native import library
from esoc_jax._selfcheck import survey, timing, trial


def test_import_is_light_and_quiet():
    code = """
import sys, jax, numpy
def packages():
    return {name.split(".")[0] for name in sys.modules} - sys.stdlib_module_names
before, settings = packages(), dict(jax.config.values)
import esoc_jax, esoc_jax.cones
assert packages() - before == {"esoc_jax"}, packages() - before
assert all(jax.config.values[name] == value for name, value in settings.items())
jax.config.update("jax_num_cpu_devices", 3)  # raises if a backend has started
"""
    assert run_python(code) == (0, "")


@pytest.mark.parametrize(
    ("extra", "package"), [("optax", "optax"), ("solvers", "lineax"), ("cvxpy", "cvxpy")]
)
def test_a_missing_extra_names_the_command(extra, package):
    status, output = run_python(
        f"import sys; sys.modules['{package}'] = None; import esoc_jax.{extra}"
    )
    assert status and f'pip install ".[{extra}]"' in output


@pytest.mark.needs("native")
def test_a_kernel_that_fails_to_load_is_reported_once():
    code = """
import ctypes, jax
jax.config.update("jax_platforms", "cpu")
def refuse(self, path): raise OSError("wrong ELF class")
ctypes.CDLL.__init__ = refuse
import esoc_jax as esoc
print(esoc.implementations(), *(esoc.project(z, [4.0])[0] for z in ([0.0], [0.0, 9])))
esoc.project([0.0], [4.0], implementation="native")
"""
    status, output = run_python(code)
    assert status and "('xla', 'pallas') [2.] [2. 9.]" in output
    assert output.count("using implementation='xla'") == 1
    assert "unavailable: the fast CPU kernel failed to load (wrong ELF class)" in output


@pytest.mark.needs("native")
def test_a_kernel_for_another_processor_is_not_used(monkeypatch):
    built = mock.Mock(**{"EsocVariant.return_value": None})
    monkeypatch.setattr(library.ctypes, "CDLL", lambda _: built)
    monkeypatch.setattr(library, "_library", library._open())
    monkeypatch.setattr(library, "_checked", library._checked.__wrapped__)
    with pytest.warns(RuntimeWarning, match="'xla', because .* for another processor"):
        assert not library.is_ready_or_warn.__wrapped__()


@pytest.mark.needs("native")
def test_the_version_is_the_installed_one():
    assert esoc_jax.__version__ == importlib.metadata.version("esoc-jax")


def test_a_kernel_that_jax_refuses_is_reported_with_its_remedy(monkeypatch, on_cpu):
    def refuse(*_):
        raise RuntimeError("incompatible API version")

    monkeypatch.setattr(jax.ffi, "register_ffi_target", refuse)
    monkeypatch.setattr(library, "_checked", library._checked.__wrapped__)
    monkeypatch.setattr(native, "is_ready_or_warn", library.is_ready_or_warn.__wrapped__)
    with pytest.warns(RuntimeWarning, match="refuses.*API version.*no-build-isolation"):
        x, _ = jax.jit(lambda: trial.project(np.zeros((13, 1)), np.full((13, 1), 4.0)))()
    assert (x == 2).all()


@pytest.mark.parametrize("name", ["native", "xla"])
def test_the_main_job_says_what_ran(name, capsys, monkeypatch, on_cpu):
    monkeypatch.setattr(main_job, "_PAIRS", 10_000)
    with default_implementation(None if name == "native" else name):
        assert main_job.main() == 0
    output = capsys.readouterr().out
    assert f"implementation: {name}" in output and "times the time of a copy" in output


def test_the_main_job_fails_on_a_wrong_answer(monkeypatch):
    monkeypatch.setattr(main_job, "_PAIRS", 1000)
    monkeypatch.setattr(trial, "project", lambda z, w, implementation: (z, w))
    assert main_job.main() == 1
    x, u = PROJECTED_B
    assert max(trial.optimality_errors(*B, x, u).values()) < 2
    assert trial.optimality_errors(*B, x + np.array([0, 1e-9]), u)["orthogonal"] > 1e5


def test_the_survey_reports_each_failure_and_goes_on(monkeypatch, capsys, on_cpu):
    project = trial.project

    def faulty(z, w, implementation):
        if implementation == "pallas":
            raise RuntimeError("no such\ninstruction")
        flawed = jax.lax.stop_gradient(w) if implementation == "xla" else w
        return project(z, flawed, implementation=implementation)

    monkeypatch.setattr(trial, "project", faulty)
    monkeypatch.setattr(survey, "_WIDTHS", [(3, 2)])
    monkeypatch.setattr(survey, "_NUMBERS", 1000)
    assert main_job.main(["--all"]) == 1
    report, progress = capsys.readouterr()
    table = [line for line in report.splitlines() if line.startswith("|")]
    verdicts = [line.split("|")[-2].strip() for line in table[2:]]
    expected = {
        "xla": ["ok", "WRONG"],
        "native": ["ok", "ok"],
        "pallas": [repr(RuntimeError("no such\ninstruction"))] * 2,
    }
    by_name = [each for name in implementations() for each in expected[name]]
    assert verdicts == ["ok", "ok", *by_name]
    assert len(progress.splitlines()) == len(verdicts)


@pytest.mark.parametrize(
    ("gpus", "version", "words"),
    [
        ([{}], (0, 10, 2), 'run `pip install -U "jax[cuda13]"`'),
        ([{}], (0, 11, 2), 'The default is "xla" in float64'),
        ([{"compute_capability": "7.5", "device_kind": "T4"}], (0, 12, 1), "this is a T4"),
        ([{}, {"device_kind": "A10"}], (0, 12, 1), "several models"),
        ([{}] * 9, (0, 12, 1), "numbered 8 or higher"),
    ],
)
def test_the_survey_says_what_is_left_out(gpus, version, words, attach_gpus, monkeypatch):
    gpus = attach_gpus(*(each | {"platform": "gpu"} for each in gpus))
    monkeypatch.setattr(jax, "local_devices", lambda: gpus)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "__version_info__", version)
    *unavailable, last = survey.left_out()
    assert (
        words in last and '"native" cannot run here: it runs on CPU only' in unavailable[0]
    )
    with default_implementation("xla"):
        assert "ESOC_IMPLEMENTATION is 'xla'" in list(survey.left_out())[-1]


def test_an_accelerator_is_timed_over_many_calls(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    rival, wait = mock.Mock(), mock.Mock()
    monkeypatch.setattr(jax, "block_until_ready", wait)
    timing.best_times({"": rival}, seconds=0, least=2)
    assert wait.call_count == 2 and rival.call_count >= 40
