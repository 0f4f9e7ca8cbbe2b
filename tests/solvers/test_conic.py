"""solve_conic: answers, statuses, batches and derivatives."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from every_method import IN_JAX, on_methods
from problems.conic import as_operator, seeded_problem, solve_with_clarabel
from problems.layers import Rows, curved_problems
from reference import JACOBIAN_AT_B, PROJECTED_B, B, assert_close, finite_jacobian

from esoc_jax import cones
from esoc_jax.solvers import ConicSolution, Reason, Status, solve_conic

# Five kinds, as linear and as quadratic problems, on two cones.
SEEDS = [*range(5), *range(20, 25), 43, 44, *range(15, 20)]
CONE = cones.ExtendedSecondOrder(2, 2)


def nearest_point(target, **options):
    identity = jnp.eye(4, dtype=target.dtype)
    return solve_conic(identity, -target, -identity, 0 * target, CONE, **options)


@pytest.mark.parametrize("seed", SEEDS)
@on_methods(IN_JAX, but="splitting")
def test_seeded_problems(seed, method, request):
    if (method, seed) == ("clarabel", 19):
        cause = "Clarabel breaks down on this thin ray"
        request.applymarker(pytest.mark.xfail(reason=cause, strict=True))
    problem, kind, status, optimum = seeded_problem(seed)
    P, c, A, b, cone = problem.arguments()
    solution = solve_conic(P, c, A, b, cone, method=method)
    x, y, s = map(np.asarray, (solution.x, solution.y, solution.s))
    assert int(solution.status) == status
    assert float(solution.objective) == pytest.approx(optimum, rel=1e-7)
    if kind in ("regular", "degenerate"):
        # The kernel goes on to rounding. The methods in JAX promise only the tolerance.
        bound = 1e-6 if method == "newton" else 1e-9
        assert_close((A @ x + s, P @ x + A.T @ y, s @ y), (b, -c, 0), bound)
        assert cone.contains(s) and cone.dual.contains(y, atol=1e-12)
    if status == Status.INFEASIBLE:
        assert b @ y < 0 and np.all(np.abs(y @ A) <= 1e-6 * (np.abs(y) @ np.abs(A)))
    if status == Status.UNBOUNDED:
        assert c @ x < 0 and cone.distance(-A @ x) <= 1e-6 * np.linalg.norm(A @ x)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_the_planted_optima_are_those_of_cvxpy():
    for problem, kind, _, optimum in map(seeded_problem, SEEDS):
        if kind in ("regular", "degenerate"):
            assert solve_with_clarabel(problem)[1] == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("seed", [0, 1, 2, 21, 23])
@on_methods(IN_JAX, but="splitting")
def test_float32(seed, method):
    problem, _, status, optimum = seeded_problem(seed)
    solution = solve_conic(*problem.arguments("float32"), method=method)
    assert int(solution.status) == status and solution.x.dtype == np.float32
    assert float(solution.objective) == pytest.approx(optimum, rel=2e-6)


@pytest.mark.costly("newton")
@pytest.mark.parametrize("method", ["interior_point", "newton"])
def test_a_ray_that_float32_has_bent_is_still_a_ray(method):
    solution = solve_conic(*seeded_problem(474)[0].arguments("float32"), method=method)
    assert solution.status == Status.UNBOUNDED


@on_methods(IN_JAX, "newton")
def test_warm_start_and_max_steps(method):
    P, c, A, b, cone = seeded_problem(20)[0].arguments()
    cold = solve_conic(P, c, A, b, cone, method=method)
    few = int(cold.steps) // 3
    solve = partial(solve_conic, cone=cone, method=method, max_steps=few)
    assert solve(P, c, A, b * (1 + 1e-7), warm_start=cold).success
    short = solve(P, c, A, b, warm_start=jax.tree.map(jnp.zeros_like, cold))
    assert int(short.status) == Status.OUT_OF_STEPS and short.steps == few
    assert short.reason == Reason.STEP_LIMIT


@on_methods()
def test_special_data(method):
    """No cost, no right-hand side, a huge loose bound, and tiny units."""
    A, cone = np.array([[-1.0, 0], [0, -1], [1, 1]]), cones.Nonnegative(3)
    for c, b, optimum in [
        ([0.0, 0], [-1.0, -1, 3], 0),
        ([1.0, 2], [0.0, 0, 0], 0),
        ([1.0, 2], [-1.0, -1, 1e9], 3),
        ([1e-12, 2e-12], [-1e-12, -1e-12, 3e-12], 3e-24),
    ]:
        solution = solve_conic(None, c, A, b, cone, method=method)
        assert solution.success
        assert float(solution.objective) == pytest.approx(
            optimum, rel=1e-9, abs=1e-12 * (optimum == 0)
        )
    barely = solve_conic(None, [1.0, 2], A, [-1.0, -1, 1.999], cone, method=method)
    assert int(barely.status) == Status.INFEASIBLE


@on_methods()
def test_no_constraints(method):
    solution = solve_conic(
        2 * np.eye(2),
        [2.0, -4.0],
        np.zeros((0, 2)),
        np.zeros(0),
        cones.Zero(0),
        method=method,
    )
    assert_close(solution.x, np.array([-1, 2]), 1e-5)


@on_methods()
def test_derivatives_of_a_projection_to_second_order(method):
    def solve(target):
        return (nearest_point(target, tolerance=1e-11, method=method).x,) * 2

    def first_order(target):
        jacobian, x = jax.jacrev(solve, has_aux=True)(target)
        return jacobian[0], (x, jacobian)

    target = np.concatenate(B)
    hessian, (x, jacobian) = jax.jit(jax.jacfwd(first_order, has_aux=True))(target)
    assert_close(x, np.concatenate(PROJECTED_B), 1e-9)
    assert_close(jacobian, JACOBIAN_AT_B, 1e-8)
    assert_close(hessian[2:, 2:], np.array([[0.064, -0.048], [-0.048, 0.036]]), 1e-7)


@pytest.mark.costly.with_args(as_operator)
@pytest.mark.parametrize(
    ("wrap", "mode"),
    [
        (jnp.asarray, jax.jacrev),
        (as_operator, jax.jacfwd),
        pytest.param(jnp.asarray, jax.jacfwd, marks=pytest.mark.exhaustive),
        pytest.param(as_operator, jax.jacrev, marks=pytest.mark.exhaustive),
    ],
)
def test_finite_differences_in_all_the_data(wrap, mode, rng):
    n, m = 3, 7
    A, x = rng.standard_normal((m, n)), rng.standard_normal(n)
    data = [rng.standard_normal((n, n)), 9 * rng.standard_normal(n), A]
    data += [A @ x + [0, 1, 1, 1, 1, 0.3, 0.2], np.array([0.5, 1, 2])]
    directions = [rng.standard_normal((5, *a.shape)) for a in data]

    def solve(amounts):
        root, c, A, b, slopes = (
            a + amounts[i] * directions[i][i] for i, a in enumerate(data)
        )
        cone = cones.Product(
            cones.Zero(1), cones.Nonnegative(1), cones.ExtendedSecondOrder(3, 2, slopes)
        )
        solution = solve_conic(wrap(root.T @ root), c, wrap(A), b, cone, tolerance=1e-12)
        parts = solution.x, solution.y, solution.s, solution.objective[None]
        return jnp.concatenate(parts)

    expected = finite_jacobian(jax.jit(solve), np.zeros(5), 1e-5)
    assert (np.abs(expected).max(axis=0) > 1e-2).all()
    assert_close(jax.jit(mode(solve))(np.zeros(5)), expected, 2e-5)


@pytest.mark.costly("newton")
@on_methods(IN_JAX, "newton")
def test_bad_problems_leave_a_batch_alone(method):
    """Minimize c x with lo <= a x <= hi. The first and last are good, and a is shared."""
    rows = [[1, 2, 4], [1, 4, 2], [np.nan, 2, 4], [1, np.inf, 4], [-1, 2, 4]]
    rows = np.tile(rows, (150, 1))  # enough for several threads

    def solve(a, row):
        c, lo, hi = row
        A = jnp.stack([-a, a])[:, None]
        return solve_conic(
            None, c[None], A, jnp.stack([-lo, hi]), cones.Nonnegative(2), method=method
        )

    def loss(a, rows):
        solution = jax.vmap(solve, (None, 0))(a, rows)
        return solution.x.sum() + solution.objective.sum(where=solution.success), solution

    (da, d_rows), solution = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(2.0, rows)
    bad = [Status.INFEASIBLE, Status.NON_FINITE_INPUT, Status.NON_FINITE_INPUT]
    assert solution.status.tolist() == [Status.SOLVED, *bad, Status.SOLVED] * 150
    assert_close(solution.x[-5::4, 0], np.array([1, 2]), 1e-4)
    assert_close(da / 150, -1, 1e-4)
    assert_close(d_rows[:5], np.array([[1, 1, 0], *[[0] * 3] * 3, [2, 0, 0]]), 1e-4)


@on_methods()
def test_a_gradient_keeps_a_few_copies_of_the_data_and_no_iterates(method):
    n, m = 20, 50
    shapes = (n, n), (n,), (m, n), (m,)

    def pullback(*data):
        solve = partial(solve_conic, cone=cones.Nonnegative(m), method=method)
        return jax.vjp(lambda *a: solve(*a).x, *data)[1]

    kept = jax.eval_shape(pullback, *(jax.ShapeDtypeStruct(a, float) for a in shapes))
    data = sum(map(math.prod, shapes))
    assert sum(a.size for a in jax.tree.leaves(kept)) < 3 * data


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"A": np.ones((3, 4))}, ValueError, r"A has shape \(3, 4\)"),
        ({"P": as_operator(np.ones((3, 3)))}, ValueError, r"P has shape \(3, 3\)"),
        ({"c": np.ones((2, 4))}, ValueError, "use jax.vmap"),
        ({"cone": cones.Zero(3)}, ValueError, "cone has dim 3"),
        ({"cone": "soc"}, TypeError, "cone is a str"),
        ({"method": "simplex"}, ValueError, "method='simplex' is unknown"),
        ({"tolerance": 0}, ValueError, "tolerance is 0"),
        ({"warm_start": np.ones(4)}, TypeError, "warm_start is a ndarray"),
        ({"warm_start": ConicSolution(*np.ones((6, 3)))}, ValueError, r"x of shape \(3,\)"),
        ({"c": np.ones(0)}, ValueError, "c is empty"),
        ({"A": as_operator(np.eye(4, dtype="f4"))}, TypeError, "A acts on float32"),
    ],
)
def test_errors(changes, error, message, standard_promotion):
    arguments = {
        "P": None,
        "c": np.ones(4),
        "A": np.eye(4),
        "b": np.ones(4),
        "cone": CONE,
    }
    with pytest.raises(error, match=message):
        solve_conic(**arguments | changes)


@pytest.mark.costly.with_args(jax.jacfwd)
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_the_optimums_hessian_in_all_the_data(outer, rng):
    """The last problem of the batch is refused."""
    P, c, A, b, slopes = (a[0] for a in curved_problems(1, 7, Rows(2, 5, 6, 3), True))
    data = P + np.eye(7), c, A, b, slopes
    directions = [rng.standard_normal((3, *a.shape)) for a in data]

    def optimum(amounts, flaw):
        P, c, A, b, slopes = (
            a + jnp.tensordot(amounts, da, 1)
            for a, da in zip(data, directions, strict=True)
        )
        solution = solve_conic(P, c + flaw, A, b, Rows(2, 5, 6, 3).cone(slopes))
        return jnp.where(solution.success, solution.objective, 0)

    def total(amounts):
        return jax.vmap(optimum, (None, 0))(amounts, np.array([0, np.nan])).sum()

    gradient, zero = jax.jit(jax.grad(total)), np.zeros(3)
    expected = finite_jacobian(jax.jit(lambda a: total(a)[None]), zero, 1e-6)[0]
    assert_close(gradient(zero), expected, 1e-6)
    assert_close(
        jax.jit(outer(gradient))(zero), finite_jacobian(gradient, zero, 1e-6), 1e-5
    )
