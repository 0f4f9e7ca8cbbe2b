"""`smoothing` and `penalty` of `solve_conic`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from barriers import on_the_path
from every_method import IN_JAX, on_methods
from problems.algebras import algebra
from problems.conic import as_operator, product_constraints, without_float64
from reference import assert_close

from esoc_jax import cones
from esoc_jax.solvers import Status, solve_conic
from esoc_jax.solvers._conic.rewriting import enlarged

N = 6
LINEAR = [cones.Zero(2), cones.Nonnegative(12)]
ROUND = [cones.Nonnegative(4), cones.SecondOrder(4), cones.SecondOrder(3)]
OTHERS = [cones.Nonnegative(3), cones.MonotoneExtendedSecondOrder(3, 2)]


def curved(slopes=(0.5, 1.0, 2.0), scales=None):
    return [
        cones.Zero(1),
        cones.ExtendedSecondOrder(3, 2, slopes, scales=scales),
        cones.Nonnegative(4),
        cones.ExtendedSecondOrder(3, 2, slopes, scales=scales).dual,
        cones.Zero(1).dual,
        cones.SecondOrder(3),
    ]


def draw(rng, factors, *, is_feasible=True):
    """Strictly feasible, as is its dual. Or else b moves until no point is feasible."""
    cone, root = cones.Product(*factors), rng.standard_normal((3, N)) * rng.integers(2)
    A, x, v = (rng.standard_normal(a) for a in [(cone.dim, N), N, cone.dim])
    s = np.asarray(cone.project(v, smoothing=None if factors is OTHERS else 1.0))
    y = s - v
    if not is_feasible:
        A -= np.outer(y, y @ A) / (y @ y)
        s, y = s - y * (y @ s + 1) / (y @ y), np.asarray(cone.dual.project(v))
    return root.T @ root, -root.T @ root @ x - y @ A, A, A @ x + s


def solve_each(factors, problems, method=None, **batched):
    def solve(data, options):
        return solve_conic(
            *data, cones.Product(*factors), method=method, tolerance=1e-9, **options
        )

    solutions = jax.vmap(solve)(list(map(np.stack, zip(*problems, strict=True))), batched)
    return [
        jax.tree.map(lambda a, i=i: np.asarray(a)[i], solutions)
        for i in range(len(problems))
    ]


def soft_optimum(factors, data, penalty):
    import cvxpy as cp

    (P, c, A, b), x, e = data, cp.Variable(N), cp.Variable(len(penalty))
    is_hard = np.isinf(penalty)
    cost = cp.quad_form(x, P, assume_PSD=True) / 2 + c @ x
    cost += np.where(is_hard, 0, penalty) @ cp.abs(e)
    rows = product_constraints(factors, b - A @ x + cp.multiply(~is_hard, e))
    return cp.Problem(cp.Minimize(cost), rows).solve(cp.CLARABEL)


def assert_optimal(factors, data, found, tau=None, penalty=np.inf, tolerance=1e-7):
    (P, c, A, b), x, y, s = data, found.x, found.y, found.s
    assert found.status == Status.SOLVED
    close = partial(np.testing.assert_allclose, rtol=tolerance, atol=tolerance)
    close((P @ x + c + y @ A) / max(abs(y).max(), 1), 0)
    e = np.where(b < np.inf, s - np.where(b < np.inf, b, 0) + A @ x, 0)
    assert (abs(y) <= penalty * (1 + tolerance)).all()
    close(np.minimum(abs(e), 1 - np.sign(e) * y / penalty), 0)
    price = np.where(np.isinf(penalty), 0, penalty) * abs(e)
    close(found.objective, x @ P @ x / 2 + c @ x + price.sum(), rtol=100 * tolerance)
    if tau is not None:
        for actual, expected in zip((s, y), on_the_path(factors, s, y, tau), strict=True):
            close(actual, expected, rtol=100 * tolerance)


@pytest.mark.needs("native")
@pytest.mark.parametrize("way", ["dense", "sparse"])
@pytest.mark.parametrize("factors", [LINEAR, curved(scales=(2.0, 0.5))])
def test_the_point_is_on_the_barriers_path(factors, way, rng):
    problems, taus = (
        [draw(rng, factors) for _ in range(40)],
        10 ** rng.uniform(-2, -0.5, 40),
    )
    with algebra(way):
        solutions = solve_each(factors, problems, smoothing=taus)
    for data, found, tau in zip(problems, solutions, taus, strict=True):
        assert_optimal(factors, data, found, tau)


@on_methods(IN_JAX)
@pytest.mark.parametrize("factors", [LINEAR, ROUND, curved(), OTHERS])
def test_penalties_against_cvxpy(factors, method, rng):
    problems = [draw(rng, factors, is_feasible=i % 2) for i in range(6)]
    penalties = 10 ** rng.uniform(1, 2, (6, len(problems[0][3])))
    penalties[1::2, ::3] = np.inf
    given = penalties[:, 1] if factors is ROUND else penalties
    solutions = solve_each(factors, problems, method, penalty=given)
    for data, found, penalty in zip(problems, solutions, given, strict=True):
        penalty = np.broadcast_to(penalty, found.y.shape)
        assert_optimal(factors, data, found, penalty=penalty)
        assert_close(found.objective, soft_optimum(factors, data, penalty), 1e-6)
        assert cones.Product(*factors).distance(found.s) < 1e-9


def test_a_high_penalty_changes_nothing_even_in_float32(rng, dtype):
    data = [a.astype(dtype) for a in draw(rng, curved())]
    solve = partial(solve_conic, *data, cones.Product(*curved()))
    for penalty in (1e3, 1e12, np.inf):
        soft, hard = solve(penalty=penalty), solve()
        assert soft.x.dtype == dtype
        assert_close((soft.x, soft.y, soft.s), (hard.x, hard.y, hard.s), 1e-5)


@pytest.mark.parametrize(
    ("method", "tau"),
    [
        ("interior_point", None),
        ("interior_point", 0.2),
        ("interior_point, sparse", 0.2),
        ("clarabel", None),
        ("newton", 0.2),
        *(
            pytest.param(*case, marks=pytest.mark.exhaustive)
            for case in [
                ("newton", None),
                ("splitting", None),
                ("splitting", 0.2),
            ]
        ),
    ],
    indirect=["method"],
)
def test_derivatives_in_everything(method, tau, rng):
    scales = None if method == "clarabel" else np.array([2.0, 0.5])
    factors = curved(scales=scales)
    P, c, A, b = draw(rng, factors, is_feasible=False)
    at = (
        (P + np.eye(N), c, A, b),
        np.array([0.5, 1, 2]),
        scales,
        tau,
        rng.uniform(1, 3, len(b)),
    )
    along = jax.tree.map(lambda a: rng.standard_normal(np.shape(a)) / 10, at)
    along = (along[0][0] + along[0][0].T, *along[0][1:]), *along[1:]

    @jax.jit
    def with_slope(t):
        def solve(t):
            data, slopes, scales, tau, rho = jax.tree.map(lambda a, d: a + t * d, at, along)
            cone = cones.Product(*curved(slopes, scales))
            found = solve_conic(
                *data, cone, method=method, tolerance=1e-9, smoothing=tau, penalty=rho
            )
            return jnp.concatenate(
                [found.x, found.y, found.s, found.objective[None]]
            ), found

        return jax.jvp(solve, (t,), (1.0,), has_aux=True)

    (_, slope, found), (after, *_), (before, *_) = map(with_slope, (0.0, 1e-5, -1e-5))
    assert_optimal(factors, at[0], jax.tree.map(np.asarray, found), tau, at[-1])
    assert (abs(found.y) > at[-1] - 1e-9).any()
    assert_close(slope, (after - before) / 2e-5, 1e-6)


@pytest.mark.costly(None)
@pytest.mark.parametrize("tau", [None, 0.5])
def test_reverse_mode_and_second_order_in_closed_form(tau):
    """The least x² / 2 + ρ e with x + e >= 3 has x = ρ, and e = 3 + τ² / ρ - ρ."""

    def objective(rho):
        data = np.ones((1, 1)), np.zeros(1), -np.ones((1, 1)), np.array([-3.0])
        return solve_conic(
            *data, cones.Nonnegative(1), smoothing=tau, penalty=rho
        ).objective

    assert_close(objective(2.0), 4 + (tau or 0) ** 2)
    assert_close((jax.grad(objective)(2.0), jax.hessian(objective)(2.0)), (1, -1))


def test_a_huge_limit_keeps_its_active_set_in_float32():
    """x >= 1 and x <= -1 both give way, so x follows c alone."""

    def solve(c):
        A, b = np.float32([[-1], [1]]), np.float32([-1, -1])
        return solve_conic(np.float32([[1]]), c, A, b, cones.Nonnegative(2), penalty=3e8).x[
            0
        ]

    assert_close(jax.value_and_grad(solve)(np.float32([0.25])), (-0.25, -1), 1e-6)


def on_a_simplex(c, tau, method=None):
    A, b = np.vstack([np.ones(4), -np.eye(4)]), np.eye(5)[0]
    cone = cones.Product(cones.Zero(1), cones.Nonnegative(4))
    data = c, A.astype(c.dtype), b.astype(c.dtype)
    return solve_conic(None, *data, cone, smoothing=tau, method=method).x


@pytest.mark.parametrize("tau", [1e-4, 0.1, 100.0])
def test_a_tie_has_the_centre_and_its_gradient(tau, dtype):
    zeros = np.zeros(4, dtype)
    assert_close(on_a_simplex(zeros, tau), 0.25, 1e-6)
    jacobian = jax.jacrev(on_a_simplex)(zeros, tau)
    assert_close(16 * tau**2 * jacobian, 0.25 - np.eye(4), 1e-5)


@pytest.mark.exhaustive
def test_a_tie_in_the_arithmetic_of_a_tpu():
    with without_float64():
        jacobian = jax.jacrev(on_a_simplex)(np.zeros(4, "f4"), 1e-3, "newton")
    assert_close(16e-6 * jacobian, 0.25 - np.eye(4), 1e-3)


@pytest.mark.costly("splitting")
@on_methods(IN_JAX, "splitting", but="clarabel")
def test_statuses(method):
    """Minimizes c x with b₁ >= x >= -b₂."""
    cases = [
        (1, [1, 1], np.inf, Status.SOLVED),
        (1, [-1, -1], np.inf, Status.INFEASIBLE),
        (1, [-1, -1], [np.inf, 2], Status.SOLVED),
        (1, [0, 0], np.inf, Status.OUT_OF_STEPS),  # no room for the barrier
        (0, [1, np.inf], np.inf, Status.OUT_OF_STEPS),  # the barrier falls without limit
        (1, [1, np.inf], np.inf, Status.UNBOUNDED),
        (3, [1, 1], 2, Status.UNBOUNDED),
        (1, [1, 1], [1, -1], Status.NON_FINITE_INPUT),
    ]
    c, b, rho, expected = zip(*cases, strict=True)

    def solve(c, b, rho):
        data = None, c[None], np.array([[1.0], [-1]]), b, cones.Nonnegative(2)
        return solve_conic(*data, method=method, smoothing=0.5, penalty=rho, max_steps=2000)

    rho = np.array([np.broadcast_to(each, 2) for each in rho])
    found = jax.vmap(solve)(np.array(c, float), np.array(b), rho)
    assert found.status.tolist() == list(expected)


def test_masks_drop_rows_and_a_failed_problem_spoils_no_gradient(rng):
    P, c, A, b = draw(rng, curved())
    b[[1, 6]] = np.inf

    def solve(shared, own):
        (slopes, tau, rho, A), (flaw, own_tau, own_b) = shared, own
        cone = cones.Product(*curved(slopes))
        return solve_conic(
            P, c, A + flaw, b + own_b, cone, smoothing=tau + own_tau, penalty=rho
        )

    def loss(shared, owns):
        found = jax.vmap(solve, (None, 1))(shared, owns)
        total = found.x.sum() + found.y.sum() + jnp.nansum(found.objective)
        return total + jnp.where(jnp.isinf(found.s), 0, found.s).sum(), found

    shared = np.array([0.5, 1, 2]), 0.2, 50.0, A
    owns = np.array([[0, np.nan, 0, 0], [0, 0, np.nan, 0], [0, 0, 0, np.nan]])
    gradient = jax.jit(jax.grad(loss, has_aux=True))
    (mixed, found), (sound, _) = gradient(shared, owns), gradient(shared, owns[:, [0] * 4])
    assert found.status.tolist() == [Status.SOLVED] + [Status.NON_FINITE_INPUT] * 3
    assert_optimal(
        curved(), (P, c, A, b), jax.tree.map(lambda a: np.asarray(a[0]), found), 0.2, 50
    )
    assert_close(mixed, jax.tree.map(lambda a: a / 4, sound), 1e-9)


@pytest.mark.needs("native")
@pytest.mark.parametrize(("tau", "rho"), [(None, 5.0), (0.1, 5.0), (0.1, None)])
@pytest.mark.parametrize("factors", [LINEAR, curved()])
def test_a_solution_is_a_warm_start(factors, tau, rho, rng):
    P, c, A, b = draw(rng, factors, is_feasible=rho is None)
    solve = partial(solve_conic, cone=cones.Product(*factors), smoothing=tau, penalty=rho)
    cold = solve(P + np.eye(N), c, A, b)
    again = solve(P + np.eye(N), c, A, b, warm_start=cold)
    near = solve(P + np.eye(N), c, A, b + 1e-3, warm_start=cold)
    none = solve(P + np.eye(N), c, A, b, warm_start=jax.tree.map(jnp.zeros_like, cold))
    assert again.steps <= 1 and near.steps <= 5 and none.steps == cold.steps
    assert again.success and near.success and none.success
    assert_close(again.x, cold.x, 1e-9)


def test_sparse_matrices_and_dense_ones_that_would_grow_too_much(rng, monkeypatch):
    P, c, A, b = data = draw(rng, curved(), is_feasible=False)
    solve = partial(solve_conic, cone=cones.Product(*curved()), smoothing=0.1, penalty=9.0)
    found = [solve(sp.csr_array(P), c, sp.csr_array(A), b)]
    monkeypatch.setattr(enlarged, "_FEW_ENTRIES", 0)
    monkeypatch.setattr(enlarged, "_MOST_GROWTH", 0)
    found.append(solve(*data, max_steps=999))  # no other test has compiled this
    for each in found:
        assert_optimal(curved(), data, jax.tree.map(np.asarray, each), 0.1, 9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"penalty": 0.0}, "penalty holds 0"),
        ({"penalty": [1, np.nan, 1]}, "penalty holds nan"),
        ({"penalty": np.ones(2)}, r"penalty has shape \(2,\)"),
        ({"smoothing": -1.0}, "smoothing holds -1"),
        ({"smoothing": np.ones(3)}, "smoothing has shape"),
        ({"smoothing": 1.0, "method": "clarabel"}, "does not take smoothing"),
        ({"smoothing": 1.0, "cone": cones.MonotoneExtendedSecondOrder(2, 1)}, "monotone"),
        ({"penalty": 1.0, "A": as_operator(np.eye(3))}, "operator or factorize"),
        (
            {
                "penalty": 1.0,
                "A": as_operator(np.eye(3)),
                "cone": cones.Zero(3),
                "method": "clarabel",
            },
            "an operator hides",
        ),
    ],
)
def test_errors(changes, message):
    if "method" in changes:
        pytest.importorskip("clarabel")
    given = {"P": None, "c": np.ones(3), "A": np.eye(3), "b": np.ones(3)}
    with pytest.raises(ValueError, match=message):
        solve_conic(**given | {"cone": cones.SecondOrder(3)} | changes)
