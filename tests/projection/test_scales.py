"""The elliptic cone, against known answers, CVXPY and bisection in more digits."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from combinations import plain
from precise import norm, precise
from reference import assert_close, finite_jacobian, hard_rows, mixed_points

import esoc_jax as esoc
from esoc_jax import cones
from esoc_jax.solvers import solve_complementarity, solve_conic

pytestmark = pytest.mark.no_tpu_kernel
W = np.array([3.0, 4.0])


@pytest.fixture
def implementation(implementation):
    with esoc.default_implementation(implementation):
        yield implementation


def test_known_answers(implementation):
    z = np.array([[0, 7], [-2, 1], [-9, 1.0]])
    x = [[2, 7], [1.27919429, 1.27919429], [0, 1]]
    u = [[0.6, 3.2], [0.24738252, 2.35927581], [0, 0]]
    assert_close(esoc.project(z, W, scales=[2, 0.5]), (np.array(x), np.array(u)), 1e-7)


def exact(z, w, a, d):
    """[x, u, y, v] of one row in 300 bits."""
    z, w, a, d = map(precise, (z, w, a, d))
    low, high = precise([2.0**-400, 2.0**400])
    for _ in range(80):
        multiplier = (low * high) ** 0.5
        u = w / (1 + multiplier * d * d)
        t = norm(d * u)
        y = np.maximum(a * t - z, 0)
        low, high = (multiplier, high) if a @ y > multiplier * t else (low, multiplier)
    return np.float64([*np.maximum(z, a * t), *u, *y, *(u - w)])


def worst_error(z, w, a, d, expected):
    """In eps of the largest of ‖w‖, the entries of x on the cone, and the entry itself."""
    primal, dual = esoc.decompose(z, w, slopes=a, scales=d)
    assert esoc.contains(*primal, slopes=a, scales=d).all()
    assert esoc.contains_dual(*dual, slopes=a, scales=d).all()
    got, p = np.float64(np.hstack(primal + dual)), z.shape[1]
    x, u = expected[:, :p], expected[:, p : p + w.shape[1]]
    bound = (1 if a is None else a) * plain.length(d * u)
    moved = np.where(x <= 1.001 * bound, x, 0).max(axis=1, keepdims=True)
    size = np.maximum(np.maximum(plain.length(np.float64(w)), moved), abs(expected))
    with np.errstate(invalid="ignore"):
        errors = np.where(got == expected, 0, (abs(got - expected) - 2.0**-120) / size)
    return errors.max() / np.finfo(z.dtype).eps


@pytest.mark.usefixtures("optimized")
@pytest.mark.sweep(all_native=True)
@pytest.mark.parametrize(("p", "q"), [(1, 2), (3, 3), (11, 33), (170, 5)])
def test_hard_rows(p, q, dtype, implementation, rng):
    z, w = hard_rows(rng, p, q, dtype)
    d = np.append(1, 10 ** rng.uniform(-1, 1, q - 1)).astype(dtype)
    expected = np.array([exact(*row, np.ones(p), d) for row in zip(z, w, strict=True)])
    assert worst_error(z, w, None, d, expected) <= 64


def in_bulk(rng, p, q, orders):
    z, w = mixed_points(rng, 60_000 // (p + q), p, q)
    d = 10 ** (rng.uniform(-0.5, 0.5, w.shape) * orders + rng.uniform(-2, 2, (len(w), 1)))
    a = 10 ** rng.uniform(-2, 2, z.shape)
    reach = np.where(
        z > 0, a * plain.length(d * w), plain.length(w / d) / a
    ) / plain.length(w)
    z, w, a, d = (np.float32(each) for each in (z * reach, w, a, d))
    x, u = plain.project(*map(np.float64, (z, w, a)), scales=np.float64(d))
    return worst_error(z, w, a, d, np.hstack([x, u, x - z, u - w]))


@pytest.mark.costly("xla")
@pytest.mark.usefixtures("optimized")
@pytest.mark.sweep(all_native=True)
@pytest.mark.parametrize(("p", "q"), [(1, 2), (20, 7), (3, 300)])
def test_hostile_rows_in_bulk(p, q, implementation, rng):
    assert in_bulk(rng, p, q, 2) <= 64 and in_bulk(rng, p, q, 6) <= 64


@pytest.mark.parametrize("setting", ["as_on_a_gpu", "lockstep"])
def test_on_accelerators(setting, request, rng):
    request.getfixturevalue(setting)
    assert in_bulk(rng, 3, 4, 6) <= 64


@pytest.mark.sweep
@pytest.mark.usefixtures("emulated_gpu")
@pytest.mark.parametrize(("p", "q"), [(1, 2), (11, 33), (170, 5)])
def test_on_a_gpu(p, q, rng):
    with esoc.default_implementation("pallas"):
        test_hard_rows(p, q, np.dtype("f4"), "pallas", rng)
        assert in_bulk(rng, p, q, 6) <= 64


def test_against_cvxpy(rng):
    import cvxpy as cp

    (z, w), a, d = mixed_points(rng, 20, 3, 2), np.array([0.5, 1, 2]), np.array([3, 0.2])
    x, u = cp.Variable(z.shape), cp.Variable(w.shape)
    norms = cp.norm(u @ np.diag(d), axis=1)
    cost = cp.Minimize(cp.sum_squares(x - z) + cp.sum_squares(u - w))
    cp.Problem(cost, [x[:, i] >= a[i] * norms for i in range(3)]).solve(
        cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10
    )
    assert_close(esoc.project(z, w, slopes=a, scales=d), (x.value, u.value), 1e-4)


@pytest.mark.parametrize(("p", "q"), [(2, 2), (5, 40), (170, 3), (3, 0)])
@pytest.mark.parametrize("function", [esoc.project, esoc.project_dual])
def test_scales_of_1_give_the_plain_cone_and_its_jacobian(function, p, q, rng):
    z, w = mixed_points(rng, 40, p, q)
    w[:2], z[0], z[2], z[3, 0], z[4, 0] = 0, abs(z[0]), 0, np.inf, -np.inf
    tangent = mixed_points(rng, 40, p, q)
    got, expected = (
        jax.jvp(lambda z, w, d=d: function(z, w, scales=d), (z, w), tangent)
        for d in (1.0, None)
    )
    assert_close(got, expected, 1e-10)


@pytest.mark.costly
def test_second_derivatives_stay_finite_at_zeros_and_masks():
    z, w = (
        np.array([[1, 2], [-1, 2], [np.inf, 1], [-np.inf, 1], [-9, 0]]),
        np.outer([0, 0, 1, 1, 1], W),
    )

    def loss(w, a, d):
        x, u = esoc.project(z, w, slopes=a, scales=d)
        return x[:, 1].sum() + jnp.sum(u + u * u)

    second = jax.jit(jax.hessian(loss, (0, 1, 2)))(w, np.ones(2), W)
    assert all(np.isfinite(a).all() for a in jax.tree.leaves(second))


def test_bad_scales(implementation):
    z, scales = (
        np.array([1.0, 7]),
        np.array([[1, 0], [1, np.inf], [1, np.nan], [-1, 1], [1, 1]]),
    )
    with pytest.raises(ValueError, match="scales holds 0"):
        esoc.project(z, W, scales=scales)
    with pytest.raises(ValueError, match=r"scales has shape \(3,\).*entry of w"):
        esoc.project(z, W, scales=np.ones(3))
    value, change = jax.jit(
        lambda d: jax.jvp(lambda z: jnp.hstack(esoc.project(z, W, scales=d)), (z,), (z,))
    )(scales)
    assert np.isnan(value[:4]).all() and np.isnan(change[:4]).all()
    assert_close(value[4], np.array([3, 7, 1.8, 2.4]))


def test_a_cone_in_pickles_and_exports():
    cone, s = cones.ExtendedSecondOrder(2, 2, scales=[2, 0.5]), np.array([0, 7, 3, 4.0])
    assert repr(cone) == "ExtendedSecondOrder(2, 2, scales=[2.0, 0.5])"

    def both(cone, s):
        return cone.project(s), esoc.jacobian(s[:2], s[2:], scales=cone.scales)

    stored = jax.export.export(jax.jit(both))(cone, s).serialize()
    nearest, J = jax.export.deserialize(stored).call(pickle.loads(pickle.dumps(cone)), s)
    assert_close(
        (nearest, J.as_matrix()),
        (np.array([2, 7, 0.6, 3.2]), finite_jacobian(cone.project, s)),
        1e-7,
    )


@pytest.mark.costly
def test_the_solvers(standard_promotion):
    cone, s = cones.ExtendedSecondOrder(2, 2, scales=[2, 0.5]), np.array([0, 7, 3, 4.0])
    conic = solve_conic(np.eye(4), -s, -np.diag([1.0, 9, 1, 1]), np.zeros(4), cone)
    balanced = solve_complementarity(lambda x, _: x - s, cone, np.zeros(4))
    assert conic.success and balanced.success
    assert_close((conic.x, balanced.x), [np.array([2, 7, 0.6, 3.2])] * 2, 1e-6)
