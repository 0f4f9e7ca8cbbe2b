"""project_bounded, against known answers, CVXPY and 300-bit arithmetic."""

from functools import partial

import host
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from precise import mpfr, norm, precise
from reference import SHAPES, assert_close, finite_jacobian, hard_rows, mixed_points

import esoc_jax as esoc

pytestmark = pytest.mark.no_tpu_kernel
Z, W, INF = np.array([0.0, 7.0]), np.array([3.0, 4.0]), np.inf
NAMES = ("z", "w", "lower", "upper", "max_norm", "slopes")


def exact(z, w, lower, upper, max_norm, a):
    """One row, by sorting its breakpoints. Gives [x, u] and ‖w‖."""
    z, w, lower, upper, a = (list(precise(each)) for each in (z, w, lower, upper, a))
    r, live = norm(w), [i for i, e in enumerate(z) if e != INF]
    t, top, bottom = r, r, 1
    for b, i in sorted((max(z[i], lower[i]) / a[i], i) for i in live):
        top, bottom = top + a[i] * z[i], bottom + a[i] ** 2
        t = min(t, max(b, top / bottom))
    t = min([max(t, 0), mpfr(max_norm), *(upper[i] / a[i] for i in live)])
    for i in live:
        z[i] = min(max(z[i], a[i] * t, lower[i]), upper[i])
    return z + [e * t / r if r else e for e in w], r


def assert_contract(z, w, lower, upper, max_norm, slopes, implementation):
    options = {"lower": lower, "upper": upper, "max_norm": max_norm, "slopes": slopes}
    x, u = esoc.project_bounded(z, w, **options, implementation=implementation)
    assert x.dtype == u.dtype == z.dtype and np.all(esoc.contains(x, u, slopes=slopes))
    info, a = jnp.finfo(z.dtype), 1.0 if slopes is None else slopes
    z, w, x, u = (np.asarray(each, np.float64) for each in (z, w, x, u))
    lower, upper, a = (
        np.broadcast_to(np.float64(each), z.shape) for each in (lower, upper, a)
    )
    assert np.all(((x >= lower) & (x <= upper)) | (z == INF))
    longest = np.broadcast_to(np.float64(max_norm), len(z))
    for i, row in enumerate(zip(z, w, lower, upper, longest, a, strict=True)):
        expected, r = exact(*row)
        for got, entry in zip([*x[i], *u[i]], expected, strict=True):
            allowed = 8 * float(info.eps) * max(r, abs(entry)) + float(info.tiny)
            assert got == entry or abs(got - entry) <= allowed, i


def hard_problem(rng, p, q, dtype, sloped, shared):
    """Bounds in eighths of ‖w‖, which tie with each other and with the special rows."""
    z, w = hard_rows(rng, p, q, dtype)
    size = (
        np.linalg.norm(np.float64(w), axis=1, keepdims=True) if q else np.ones((len(z), 1))
    )
    size, shape = (5, (p,)) if shared else (size, z.shape)
    lower = size * rng.choice([-INF, -1, 0, 1, 2, 3, 4], shape) / 8
    upper = np.maximum(lower, size * rng.choice([3, *[6] * p, *[INF] * p], shape) / 8)
    max_norm = 4 if shared else size[:, 0] * rng.choice([0, 0.3, 0.7, INF, INF], len(z))
    slopes = np.float32(2 ** rng.uniform(-2, 1, shape)) if sloped else None
    return z, w, *(np.asarray(a).astype(dtype) for a in (lower, upper, max_norm)), slopes


@pytest.mark.parametrize(
    ("bounds", "x", "u"),
    [
        ({"lower": [3.0, 0], "upper": [9.0, 6]}, [3, 6], [1.8, 2.4]),
        ({"upper": [2.0, 6]}, [2, 6], [1.2, 1.6]),
        ({"lower": [1.0, 0], "max_norm": 1}, [1, 7], [0.6, 0.8]),
    ],
)
def test_known_answers(bounds, x, u):
    assert_close(esoc.project_bounded(Z, W, **bounds), (np.array(x), np.array(u)))


@pytest.mark.sweep(all_native=True)
@pytest.mark.parametrize(("p", "q"), [*SHAPES, (5, 0)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, jnp.bfloat16])
@pytest.mark.parametrize("sloped", [False, True])
def test_hard_rows(p, q, dtype, sloped, implementation, rng):
    for shared in (False, True)[: 1 + (implementation == "native")]:
        assert_contract(*hard_problem(rng, p, q, dtype, sloped, shared), implementation)


@pytest.mark.parametrize(
    ("p", "q", "sloped", "shared"), [(3, 2, False, True), (40, 9, True, False)]
)
def test_on_a_gpu(p, q, sloped, shared, emulated_gpu, rng):
    assert_contract(*hard_problem(rng, p, q, np.float32, sloped, shared), "pallas")


@pytest.mark.parametrize("lower", [0, 2.5, 3, 5])
def test_one_lower_bound_for_all(lower, implementation, rng):
    z, w = hard_rows(rng, 3, 2, np.float32)
    assert_contract(z, w, lower, 6, 4.5, None, implementation)


def test_scalar_bounds_on_a_gpu(emulated_gpu, rng):
    z, w = hard_rows(rng, 70, 2, np.float32)
    assert_contract(z, w, 2.5, 6, 4.5, None, "pallas")


def test_in_lockstep(lockstep, rng):
    assert_contract(*hard_problem(rng, 11, 3, np.float32, True, False), None)


@pytest.mark.costly("xla")
def test_crowded_jumps_and_extreme_slopes(implementation, rng):
    """Breakpoints that span the range outlast the quick steps, and need bisection."""
    lower = np.float32(np.geomspace(1e-28, 1, 200))
    z = -np.float32(rng.uniform(0, 1, (16, 1)) ** 9 * np.ones(200))
    w = np.ones((16, 1), "f4")
    assert_contract(z, w, lower, INF, INF, None, implementation)
    slopes = np.float32(2.0 ** rng.integers(-30, 31, (16, 200)))
    assert_contract(z / slopes, w, lower * slopes, INF, INF, slopes, implementation)


def random_problem(rng, n, p, q):
    z, w = mixed_points(rng, n, p, q)
    lower, r = rng.uniform(-0.5, 1, (n, p)), q**0.5
    upper = np.maximum(lower, 0) + rng.uniform(0.1, 3 * r, (n, p))
    return z, w, lower, upper, rng.uniform(0, 2 * r, n), rng.uniform(0.5, 1.5, (n, p))


def by_name(*arrays, **options):
    return esoc.project_bounded(**dict(zip(NAMES, arrays, strict=True)), **options)


def test_against_cvxpy(rng):
    import cvxpy as cp

    z, w, lower, upper, max_norm, slopes = problem = random_problem(rng, 40, 4, 3)
    x, u = cp.Variable(z.shape), cp.Variable(w.shape)
    norms = cp.norm(u, axis=1)
    limits = [x[:, i] >= cp.multiply(slopes[:, i], norms) for i in range(4)]
    limits += [x >= lower, x <= upper, norms <= max_norm]
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - z) + cp.sum_squares(u - w)), limits)
    model.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    assert_close(by_name(*problem), (x.value, u.value), 1e-4)


@pytest.mark.costly("xla")
@pytest.mark.sweep(all_native=True)
@pytest.mark.parametrize(("p", "q"), SHAPES)
@pytest.mark.parametrize("slopes", [None, 0.75])
def test_no_bounds_give_the_bits_of_project(p, q, slopes, implementation, rng):
    z, w = hard_rows(rng, p, q, np.float32)
    options = {"slopes": slopes, "implementation": implementation}
    expected = esoc.project(z, w, **options)
    infinite = {"lower": -INF, "upper": INF, "max_norm": np.full(len(z), INF)}
    for bounds in [{}] if host.tests_a_gpu else [{}, infinite]:  # as the contract has it
        assert_close(esoc.project_bounded(z, w, **bounds, **options), expected, 0)


@pytest.mark.costly("xla")
@pytest.mark.sweep
@pytest.mark.parametrize(("p", "q"), [(3, 2), (170, 3)])
def test_both_derivatives_in_every_argument(p, q, implementation, rng):
    """Along a line through all the arguments, in rows of every kind."""
    problem = random_problem(rng, 200 if p < 9 else 12, p, q)
    directions = [rng.standard_normal(a.shape) for a in problem]

    def along(amounts):
        moved = (a + k * d for a, k, d in zip(problem, amounts, directions, strict=True))
        return jnp.concatenate(by_name(*moved, implementation=implementation), -1)

    def loss(amounts):
        return jnp.sum(jnp.sin(along(amounts)))

    origin, gradient = np.zeros(6), jax.jit(jax.grad(loss))
    expected = finite_jacobian(jax.jit(along), origin, 1e-8)
    assert_close(jax.jit(jax.jacfwd(along))(origin), expected, 1e-6)
    assert_close(gradient(origin), finite_jacobian(jax.jit(loss), origin, 1e-8), 1e-4)
    hessian = jax.jit(jax.jacrev(jax.grad(loss)))(origin)
    assert_close(hessian, finite_jacobian(gradient, origin, 1e-8), 1e-4)


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [  # the gradient of Σ x + ‖u‖ in z, lower, upper and max_norm
        (([-INF] * 2, [INF] * 2, INF), ([1, 1], [0, 0], [0, 0], 0)),
        (([3, 0], [9, 6], INF), ([0, 0], [2, 0], [0, 1], 0)),  # a jump
        (([-INF] * 2, [2, 2], INF), ([0, 0], [0, 0], [1, 2], 0)),  # a tie shares t
        (([-INF] * 2, [2, 9], 2), ([0, 1], [0, 0], [0, 0], 2)),  # max_norm comes first
        (([0, 7], [INF, 7], INF), ([1, 0], [0, 0], [0, 1], 0)),  # lower == z == upper
        (([0, 8], [INF, 8], INF), ([1, 0], [0, 1], [0, 0], 0)),
    ],
)
def test_derivatives_at_kinks_and_infinities(bounds, expected, implementation):
    def loss(z, lower, upper, max_norm):
        x, u = by_name(z, W, lower, upper, max_norm, None, implementation=implementation)
        return x.sum() + u @ W / 5

    bounds = [np.float64(a) for a in bounds]
    assert_close(jax.grad(loss, (0, 1, 2, 3))(Z, *bounds), [*map(np.array, expected)])


@pytest.mark.costly("xla")
def test_zeros_and_masks_have_finite_derivatives(implementation):
    z = np.array([[1, 2], [-1, 2], [INF, -INF], [0, 0]])
    w, lower = np.array([[0, 0], [0, 0], [3, 4], [3, 4.0]]), np.array([0.5, 0.5])

    def loss(w, lower, max_norm):
        x, u = by_name(z, w, lower, INF, max_norm, 1.0, implementation=implementation)
        return x[:, 1].sum() + jnp.sum(u + u * u)

    point = w, lower, np.array([INF, INF, INF, 0])
    assert_close(
        jax.grad(loss)(*point)[np.array([0, 1, 3])], np.array([[1, 1], [1, 1], [0, 0]])
    )
    second = jax.jit(jax.hessian(loss, (0, 1, 2)))(*point)
    assert all(np.isfinite(a).all() for a in jax.tree.leaves(second))


def test_x_follows_a_lower_bound_that_equals_the_upper(implementation):
    def x(lower, upper):
        z, bounds = np.array([-1.0]), {"lower": lower, "upper": upper}
        return esoc.project_bounded(z, W, **bounds, implementation=implementation)[0][0]

    assert_close(jax.grad(x, (0, 1))(0.0, 0.0), (1, 0))


def test_bounds_past_the_largest_float16():
    z, w = np.float16([INF]), np.full(4, 6e4, np.float16)
    assert_close(esoc.project_bounded(z, w, max_norm=7e4)[1], 3.5e4, 1e-3)
    assert_close(esoc.project_bounded(z, w, lower=1e5)[1], 6e4)  # which the mask lifts
    with pytest.raises(ValueError, match="lower holds 100000, but no float16"):
        esoc.project_bounded(w, w, lower=1e5)


def test_empty_sets(implementation):
    project = partial(esoc.project_bounded, implementation=implementation)
    for bounds, message in [
        ({"lower": 3, "upper": [5, 2]}, "lower holds 3 where upper holds 2"),
        ({"upper": -1}, "upper holds -1"),
        ({"lower": INF}, "lower holds inf"),
        ({"lower": np.nan}, "lower holds nan"),
        ({"max_norm": -1}, "max_norm holds -1"),
        ({"lower": np.zeros(3)}, r"lower has shape \(3,\)"),
        ({"max_norm": np.ones(3)}, r"max_norm has shape \(3,\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            project(np.tile(Z, (2, 1)), W, **bounds)
    with pytest.raises(ValueError, match="upper has shape .* does not broadcast"):
        project(Z, W, lower=np.zeros((3, 2)), upper=np.ones((4, 2)))
    assert_close(project([INF, 7], W, lower=[3, 0], upper=[2, 4])[0], np.array([INF, 4]))

    rows = np.array([[1, 2, 9], [3, 2, 9], [-2, -1, 9], [1, np.nan, 9], [1, 2, -1]])
    traced = jax.vmap(lambda a: project(Z, W, lower=a[0], upper=a[1], max_norm=a[2]))
    results = np.hstack(traced(rows))
    assert_close(results[0], np.array([2, 2, 1.2, 1.6]))
    assert np.isnan(results[1:]).all()


@pytest.mark.parametrize("inner", [3, 300])
def test_another_axis(inner, rng):
    problem = random_problem(rng, 2 * inner, 5, 3)
    for lower in (problem[2], problem[2].min(axis=0)):
        arrays = *problem[:2], lower, *problem[3:]

        def first(a):
            return a if a.shape == (5,) else np.moveaxis(a.reshape(2, inner, -1), -1, 1)

        def both(z, w, *others, axis):
            value, pull = jax.vjp(lambda z, w: by_name(z, w, *others, axis=axis), z, w)
            return value, pull((z, w))

        expected = jax.tree.map(first, jax.device_get(both(*arrays, axis=-1)))
        assert_close(both(*map(first, arrays), axis=1), expected)
