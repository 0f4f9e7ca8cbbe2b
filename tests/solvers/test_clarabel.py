"""The two ways to Clarabel: through the kernel, and through a callback without one."""

import os
from contextlib import nullcontext
from unittest import mock

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from problems.conic import seeded_problem
from reference import assert_close, run_python

from esoc_jax.cones import Nonnegative
from esoc_jax.solvers import Status, solve_conic
from esoc_jax.solvers._common import RUNNING
from esoc_jax.solvers._conic.methods.clarabel import call, face

pytestmark = pytest.mark.needs("native", "clarabel")


def test_the_kernel_and_jax_give_the_same_verdicts(without_conic_kernel):
    """Both judge Clarabel's answers, which are spoiled here, or come with a false claim."""
    honest, how = call.solve, {}

    def spoiled(lifted, effort, max_steps, dtype):
        (x, y, _), claim, steps = honest(lifted, 0, max_steps, dtype)
        x, y = (a * (1 + how["noise"] * np.cos(np.arange(len(a)))) for a in (x, y))
        x, y = (
            x * (how["claim"] != Status.INFEASIBLE),
            y * (how["claim"] != Status.UNBOUNDED),
        )
        point = x, y, lifted.b - lifted.A[:, : len(x)] @ x
        claim = RUNNING if claim == Status.SOLVED else claim
        # With no claim and no steps left, nothing is polished. A ray needs steps.
        return point, how["claim"] or claim, steps if how["has_ray"] else max_steps

    cases = [
        (seed, noise, claim)
        for seed in (0, 1, 3, 20, 21, 23, 43)
        for noise, claim in [(0, None), (1e-11, None), (1e-3, None), (0, Status.UNBOUNDED)]
    ] + [(0, 0, Status.INFEASIBLE), (4, 0, None), (4, 0, Status.INFEASIBLE)]

    def verdicts():
        for seed, noise, claim in cases:
            problem, _, status, _ = seeded_problem(seed)
            how.update(noise=noise, claim=claim, has_ray=status == Status.UNBOUNDED)
            found = int(
                solve_conic(*problem.arguments(), method="clarabel", max_steps=99).status
            )
            yield found
            is_right = noise < 1e-6 and not claim
            assert found == (status if is_right else Status.OUT_OF_STEPS)

    with mock.patch.object(call, "solve", spoiled):
        in_the_kernel = list(verdicts())
        with without_conic_kernel():
            jax.clear_caches()  # a program keeps the function that it was traced with
            assert list(verdicts()) == in_the_kernel
    jax.clear_caches()


def test_an_undecided_problem_gets_each_effort_once(without_conic_kernel):
    def undecided(lifted, effort, max_steps, dtype):
        efforts.append(int(effort))
        return (np.full(2, np.nan),) * 3, RUNNING, 1

    for context in (nullcontext, without_conic_kernel):
        efforts = []
        with context(), mock.patch.object(call, "solve", undecided):
            data = None, np.ones(2), -np.eye(2), np.ones(2), Nonnegative(2)
            assert (
                solve_conic(*data, method="clarabel", max_steps=98).status
                == Status.OUT_OF_STEPS
            )
        assert efforts == [0, 1, 2]


@pytest.mark.costly
def test_a_jacobian_factorizes_once_with_no_kernel(without_conic_kernel):
    target, identity = np.array([1.0, -1] * 10), sp.eye_array(20)

    def nearest(target):
        data = identity, -target, -identity, np.zeros(20), Nonnegative(20)
        return solve_conic(*data, method="clarabel").x

    with without_conic_kernel(), mock.patch.object(face, "splu", wraps=face.splu) as splu:
        assert_close(jax.jacfwd(nearest)(target), np.diag(target > 0) * 1.0, 1e-9)
    assert 1 <= splu.call_count <= 3  # with the polish


_CHAIN = """
import os, signal, threading, time
import jax, numpy as np, scipy.sparse as sp
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_disable_most_optimizations", True)
from esoc_jax.cones import Nonnegative
from esoc_jax.solvers import solve_conic
from esoc_jax.solvers._common import RUNNING
from esoc_jax.solvers._conic.methods.native import InteriorPoint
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
    code = "assert solve()\nInteriorPoint.obstacle = lambda *_: 'is not built'\n"
    assert run_python(pinned + _CHAIN + code + "jax.clear_caches(); assert solve()") == (
        0,
        "",
    )
