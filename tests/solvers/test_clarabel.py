"""The kernel's calls to Clarabel."""

import os
from unittest import mock

import numpy as np
import pytest
from problems.conic import seeded_problem
from reference import run_python

from esoc_jax.cones import Nonnegative
from esoc_jax.solvers import Status, solve_conic
from esoc_jax.solvers._common import RUNNING
from esoc_jax.solvers._conic.methods.clarabel import call

pytestmark = pytest.mark.needs("native", "clarabel")


def test_the_kernel_trusts_no_answer():
    """Clarabel's are spoiled here, or come with a false claim."""
    honest, how = call.solve, {}

    def spoiled(lifted, effort, max_steps, dtype):
        (x, y), claim, steps = honest(lifted, 0, max_steps, dtype)
        x, y = (a * (1 + how["noise"] * np.cos(np.arange(len(a)))) for a in (x, y))
        x, y = (
            x * (how["claim"] != Status.INFEASIBLE),
            y * (how["claim"] != Status.UNBOUNDED),
        )
        claim = RUNNING if claim == Status.SOLVED else claim
        # With no claim and no steps left, nothing is polished. A ray needs steps.
        return (x, y), how["claim"] or claim, steps if how["has_ray"] else max_steps

    cases = [
        (seed, noise, claim)
        for seed in (0, 1, 3, 20, 21, 23, 43)
        for noise, claim in [(0, None), (1e-11, None), (1e-3, None), (0, Status.UNBOUNDED)]
    ] + [(0, 0, Status.INFEASIBLE), (4, 0, None), (4, 0, Status.INFEASIBLE)]

    with mock.patch.object(call, "solve", spoiled):
        for seed, noise, claim in cases:
            problem, _, status, _ = seeded_problem(seed)
            how.update(noise=noise, claim=claim, has_ray=status == Status.UNBOUNDED)
            found = solve_conic(*problem.arguments(), method="clarabel", max_steps=99)
            is_right = noise < 1e-6 and not claim
            assert found.status == (status if is_right else Status.OUT_OF_STEPS)


def test_an_undecided_problem_gets_each_effort_once():
    def undecided(lifted, effort, max_steps, dtype):
        efforts.append(effort)
        return (np.full(2, np.nan),) * 2, RUNNING, 1

    efforts, data = [], (None, np.ones(2), -np.eye(2), np.ones(2), Nonnegative(2))
    with mock.patch.object(call, "solve", undecided):
        assert solve_conic(*data, method="clarabel").status == Status.OUT_OF_STEPS
    assert efforts == [0, 1, 2]


_CHAIN = """
import os, signal, threading, time
import jax, numpy as np, scipy.sparse as sp
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_disable_most_optimizations", True)
from esoc_jax.cones import Nonnegative
from esoc_jax.solvers import solve_conic
n = 40_000
A = sp.eye_array(n - 1, n) - sp.eye_array(n - 1, n, k=1)
c = np.cos(np.arange(n, dtype="f4")) - np.arange(n, dtype="f4")
def solve():
    data = sp.eye_array(n), c, A, np.zeros(n - 1), Nonnegative(n - 1)
    return solve_conic(*data, method="clarabel").success.item()
"""


@pytest.mark.costly
def test_ctrl_c_is_never_swallowed():
    code = """
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
solve()
for delay in np.linspace(0.01, 0.1, 6):
    try:
        threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)).start()
        solve()
        time.sleep(5)
        print("swallowed")
    except KeyboardInterrupt:
        pass
"""
    assert run_python(_CHAIN + code) == (0, "")


@pytest.mark.costly
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_a_callback_with_large_arguments_does_not_hang_on_one_core():
    pinned = "import faulthandler, os; faulthandler.dump_traceback_later(300, exit=True)\n"
    pinned += "os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])"
    assert run_python(pinned + _CHAIN + "assert solve()") == (0, "")
