"""Sparse problems in the kernel: their patterns, their size, and the limits of memory."""

import ctypes
from contextlib import contextmanager
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from problems.algebras import algebra
from problems.conic import product_constraints
from problems.control import Control, transport
from problems.large_solutions import two_squares
from reference import assert_close, finite_jacobian, run_python

from esoc_jax import _host as host
from esoc_jax._backends import native
from esoc_jax._base.memory import memory_limit
from esoc_jax.cones import (
    ExtendedSecondOrder,
    MonotoneExtendedSecondOrder,
    Nonnegative,
    Product,
    SecondOrder,
    Zero,
)
from esoc_jax.solvers import Status, solve_conic
from esoc_jax.solvers._conic.methods.clarabel import call

pytestmark = pytest.mark.needs("native")
MODEL = Control(6, 3, 15)


@contextmanager
def memory_of(megabytes):
    """Wait for the results within the block."""
    small = host._Host(host.HOST.order, host.HOST.ask_clarabel, megabytes * 1e6)
    native.set_host(ctypes.byref(small))
    try:
        yield
    finally:
        native.set_host(ctypes.byref(host.HOST))


def plan(costs, state, start=None, model=MODEL):
    data = model.P(costs), np.zeros(model.n), model.A(), model.b(state)
    return solve_conic(*data, model.cone(), warm_start=start)


def test_a_control_problem_against_cvxpy_and_finite_differences():
    import cvxpy as cp

    costs, state = (a[0] for a in MODEL.instances(1))
    x, s = cp.Variable(MODEL.n), np.array(MODEL.b(state))
    constraints = product_constraints(list(MODEL.cone()._factors()), s - MODEL.A() @ x)
    cost = cp.sum(cp.multiply(np.tile(costs, MODEL.horizon), x**2)) / 2
    optimum = cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
    solution = plan(costs, state)
    assert float(solution.objective) == pytest.approx(optimum, rel=1e-7)
    assert np.linalg.norm(solution.x[:3]) == pytest.approx(1, rel=1e-12)  # a cone binds

    planned = jax.jit(lambda data: plan(data[:9], data[9:]).x)
    data = np.append(costs, state)
    expected = finite_jacobian(planned, data, 1e-6)
    assert_close(jax.jit(jax.jacfwd(planned))(data), expected, 1e-7)
    assert_close(jax.jit(jax.jacrev(planned))(data), expected, 1e-7)


def test_a_control_loop_that_starts_from_zeros_and_then_from_its_last_plan():
    """For many systems, as rounding alone moves the steps of one by a tenth."""
    costs, states = MODEL.instances(40)
    drift, push = MODEL.dynamics()
    plans = partial(jax.vmap(plan), costs)

    def advance(carry, _):
        states, starts = carry
        warm, cold = plans(states, starts), plans(states)
        return (states @ drift.T + warm.x[:, :3] @ push.T, warm), (warm, cold)

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(plans, states))
    warm, cold = jax.lax.scan(advance, (states, zeros), length=30)[1]
    assert warm.success.all() and (warm.steps[0] == cold.steps[0]).all()
    assert int(warm.steps.sum()) < 0.6 * int(cold.steps.sum())
    assert_close(warm.x, cold.x, 1e-11)


@pytest.mark.parametrize(
    "cone",
    [
        SecondOrder(20_000),
        ExtendedSecondOrder(10_000, 10_000),
        ExtendedSecondOrder(10_000, 10_000).dual,
        MonotoneExtendedSecondOrder(10_000, 10_000),
        MonotoneExtendedSecondOrder(10_000, 10_000).dual,
    ],
)
def test_a_large_cone_makes_nothing_dense(cone, rng):
    """Its own square would take 3,200 MB."""
    (target, weights), identity = rng.standard_normal((2, cone.dim)), sp.eye_array(cone.dim)

    def nearest(target):
        data = identity, -target, -identity, np.zeros(cone.dim)
        return solve_conic(*data, cone, method="interior_point").x

    def with_gradient(function):
        value, pull = jax.vjp(function, target)
        return jax.device_get((value, pull(weights)))

    with memory_of(200):
        assert_close(with_gradient(nearest), with_gradient(cone.project), 1e-8)


def test_the_gradient_of_a_transport_plan(rng):
    """The plan is a vertex, so it is linear in masses that move a little, in balance."""
    c, A, b, cone = transport(60)
    change = rng.standard_normal((2, 60))
    change = np.pad((change - change.mean(1, keepdims=True)).ravel(), (0, len(c)))
    with memory_of(30):
        x, dx = jax.device_get(
            jax.jvp(lambda b: solve_conic(None, c, A, b, cone).x, (b,), (change,))
        )
    plans = [
        scipy.optimize.linprog(c, A_eq=A[:120], b_eq=(b + h * change)[:120]).x
        for h in (0, 1e-7)
    ]
    assert_close(x, plans[0], 1e-12)
    assert_close(dx, (plans[1] - plans[0]) / 1e-7, 1e-6)


def test_each_problem_of_a_batch_may_have_its_own_pattern(rng):
    """x is the nearest point to 1 whose chosen entries are at most 0."""
    n, m = 300, 100
    chosen = np.array([rng.permutation(n)[:m] for _ in range(6)])
    chosen[1] = chosen[0]

    def solve(columns, c):
        A = BCOO((jnp.ones(m), jnp.column_stack([np.arange(m), columns])), shape=(m, n))
        return solve_conic(sp.eye_array(n), c, A, np.zeros(m), Nonnegative(m)).x

    x, pull = jax.vjp(partial(jax.vmap(solve), chosen), -np.ones((6, n)))
    expected = np.ones((6, n))
    np.put_along_axis(expected, chosen, 0, axis=1)
    assert_close((x, *pull(-np.ones((6, n)))), (expected, expected), 1e-12)


def test_arrays_that_are_mostly_zeros_take_sparse_algebra(dtype, rng):
    """Dense algebra would not fit. The members' zeros differ, and one is refused."""
    n = 1000
    A = np.tile(-np.eye(n, dtype=dtype), (3, 1, 1))
    A[1, 0, 0], A[2] = 0, np.nan
    target = -abs(rng.standard_normal(n)).astype(dtype) * np.resize([1, -1], n).astype(
        dtype
    )

    def solve(A):
        return solve_conic(np.eye(n, dtype=dtype), -target, A, 0 * target, Nonnegative(n))

    with memory_of(10):
        solution = jax.device_get(jax.vmap(solve)(A))
    assert solution.status.tolist() == [0, 0, Status.NON_FINITE_INPUT]
    expected = np.tile(np.maximum(target, 0), (2, 1))
    expected[1, 0] = target[0]
    assert_close(solution.x[:2], expected, 1e-7)


def test_too_much_fill_is_refused_before_it_is_allocated(rng):
    n = 3000
    A = sp.coo_array((np.ones(5 * n), tuple(rng.integers(n, size=(2, 5 * n)))), (n, n))
    with memory_of(8), pytest.raises(jax.errors.JaxRuntimeError, match="would not fit"):
        jax.block_until_ready(solve_conic(None, np.ones(n), A, np.ones(n), Nonnegative(n)))


def test_a_million_rows_stay_in_the_kernel():
    b = np.linspace(1, 2, 2**20 + 1)
    A, cone = np.ones((len(b), 1)), Nonnegative(len(b))
    solution = solve_conic(None, [-1.0], A, b, cone, method="interior_point")
    assert solution.success
    assert_close(solution.x, np.ones(1), 1e-9)


def test_a_large_traced_p_is_checked():
    n = 2000
    second_differences = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    P = BCOO.from_scipy_sparse(second_differences @ second_differences)

    def status(shift):
        data = P.data - shift * (P.indices[:, 0] == P.indices[:, 1]).astype(float)
        shifted = BCOO((data, P.indices), shape=P.shape)
        return solve_conic(
            shifted, np.ones(n), -sp.eye_array(n), np.ones(n), Nonnegative(n)
        ).status

    assert jax.vmap(status)(np.array([0, 0.01])).tolist() == [0, Status.NOT_CONVEX]


@pytest.mark.needs("clarabel")
def test_what_sparse_algebra_leaves_undecided_goes_to_clarabel_and_then_to_dense_algebra():
    """No method can resolve this cone. Many more equations make the problem sparse."""
    _, c, A, b, cone, _ = two_squares(1e8)
    A, cone = sp.block_diag([np.float64(A), sp.eye_array(300)]), Product(cone, Zero(300))
    solve = partial(
        solve_conic, None, np.pad(np.float64(c), (0, 300)), A, np.pad(b, (0, 300)), cone
    )
    with mock.patch.object(call, "solve", wraps=call.solve) as clarabel:
        with algebra("dense"):
            dense = jax.device_get(solve(method="interior_point"))
        assert not clarabel.called
        chosen = jax.device_get(solve())
    assert clarabel.call_count == 3 and chosen.status == Status.OUT_OF_STEPS
    assert chosen.steps == dense.steps and (chosen.x == dense.x).all()


@pytest.mark.needs("clarabel")
def test_a_failure_in_python_is_logged_and_the_solver_goes_on(caplog):
    data = sp.eye_array(777), -np.ones(777), -sp.eye_array(777), np.zeros(777)
    with mock.patch("scipy.sparse.linalg.spilu", side_effect=MemoryError):
        assert_close(solve_conic(*data, Nonnegative(777)).x, np.ones(777), 1e-12)
    with mock.patch.object(call, "solve", side_effect=MemoryError):
        status = int(solve_conic(*data, Nonnegative(777), method="clarabel").status)
    assert status == Status.OUT_OF_STEPS and caplog.text.count("MemoryError") >= 2


def test_a_full_array_on_more_cones_than_dense_algebra_has_room_for(rng):
    """Each cone adds a variable. They all bound ‖x‖, and the least bound is 1."""
    count, turn = 40_000, np.linalg.qr(rng.standard_normal((2, 2)))[0]
    A = np.tile(np.vstack([np.zeros((2, 2)), turn]), (count, 1))
    b = np.pad(rng.uniform(2, 9, (count, 2)), [(0, 0), (0, 2)])
    b[0, 0], cone = 1, Product(*[ExtendedSecondOrder(2, 2)] * count)
    found = solve_conic(np.eye(2), [-3.0, -4], A, b.ravel(), cone)
    assert found.success
    assert_close(found.x, np.array([0.6, 0.8]), 1e-9)


def test_factors_that_would_take_too_long_are_declined(rng):
    n = 60_000
    places = np.repeat(np.arange(n), 5), rng.integers(n, size=5 * n)
    A = sp.coo_array((rng.standard_normal(5 * n), places), (n, n))
    data = sp.eye_array(n), np.ones(n), A, np.ones(n), Nonnegative(n)
    with pytest.raises(jax.errors.JaxRuntimeError, match="method='splitting'"):
        jax.block_until_ready(solve_conic(*data))


@pytest.mark.needs("clarabel")
def test_clarabel_is_not_called_without_room_for_its_factors():
    n = 2000
    data = sp.eye_array(n), -np.ones(n), -sp.eye_array(n), np.zeros(n), Nonnegative(n)
    with memory_of(8):
        assert solve_conic(*data).success
        with pytest.raises(jax.errors.JaxRuntimeError, match="would not fit"):
            jax.block_until_ready(solve_conic(*data, method="clarabel"))


@pytest.mark.parametrize(
    ("cgroup", "folder", "name"),
    [("0::/a/b", "", "memory.max"), ("4:memory:/a/b", "memory", "memory.limit_in_bytes")],
)
def test_the_limit_of_the_processs_own_cgroup(cgroup, folder, name, tmp_path):
    files = {"proc/self/cgroup": f"7:cpu,cpuacct:/c\n{cgroup}\n"}
    for group, limit in {".": "max", "a": 3000, "a/b": 5000, "c": 1}.items():
        files[f"sys/fs/cgroup/{folder}/{group}/{name}"] = f"{limit}\n"
    for path, text in files.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)
    assert memory_limit(tmp_path) == 3000


@pytest.mark.costly
@pytest.mark.needs("clarabel")
def test_a_stored_executable_after_a_bare_import(tmp_path):
    opening = f"""
import jax, pickle, numpy as np, esoc_jax
from jax.experimental import serialize_executable as stored
path, c = {str(tmp_path / "program")!r}, np.linspace(-1, 1, 900, dtype="f4")
"""
    store = """
import scipy.sparse as sp
from esoc_jax.solvers import solve_conic
I, K = sp.eye_array(900), esoc_jax.cones.Nonnegative(900)
solve = jax.jit(lambda c: solve_conic(I, c, -I, 0 * c, K, method="clarabel").x)
open(path, "wb").write(pickle.dumps(stored.serialize(solve.lower(c).compile())))
"""
    load = """
program = stored.deserialize_and_load(*pickle.load(open(path, "rb")))
np.testing.assert_allclose(program(c), np.maximum(-c, 0), atol=1e-6)
"""
    assert run_python(opening + store)[0] == run_python(opening + load)[0] == 0
