"""The smoothed projection, against 300-bit arithmetic, CVXPY and finite differences."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from precise import hypot, mpfr, norm, precise, sqrt
from reference import B, assert_close, finite_jacobian, mixed_points

import esoc_jax as esoc

pytestmark = pytest.mark.no_tpu_kernel


@pytest.fixture
def implementation(implementation):
    with esoc.default_implementation(implementation):
        yield implementation


def exact(z, w, a, tau):
    """x, u, y and v of one row in 300-bit arithmetic, by bisection."""
    z, w, a = map(precise, (z, w, a))
    tau, r = mpfr(float(tau)), norm(w)
    mu = tau**2 / max(sum(each < np.inf for each in z), 1)

    def phi(d):
        root = sqrt(d * d + 4 * mu)
        return (d + root) / 2 if d > 0 else 2 * mu / (root - d)

    low, high = tau, hypot(r, tau)
    for _ in range(90):
        s = sqrt(low * high)
        y = [phi(slope * s - entry) for entry, slope in zip(z, a, strict=True)]
        total = s + a @ y
        low, high = (s, high) if hypot(r / total, tau / s) > 1 else (low, s)
    x = [k * s + phi(e - k * s) for e, k in zip(z, a, strict=True)]
    return [*x, *(e * s / total for e in w), *y, *(e * (s / total - 1) for e in w)]


def check(z, w, a, tau):
    primal, dual = esoc.decompose(z, w, slopes=a, smoothing=tau)
    assert (
        esoc.contains(*primal, slopes=a).all() and esoc.contains_dual(*dual, slopes=a).all()
    )
    info, slopes = np.finfo(z.dtype), np.broadcast_to(1 if a is None else a, z.shape)
    for i, got in enumerate(np.hstack(primal + dual).tolist()):
        size = max(norm(w[i]), float(tau[i]))
        for value, right in zip(got, exact(z[i], w[i], slopes[i], tau[i]), strict=True):
            bound = 8 * float(info.eps) * max(size, abs(right)) + float(info.tiny)
            assert value == right or abs(value - right) <= bound


@pytest.mark.usefixtures("optimized")
@pytest.mark.sweep
@pytest.mark.parametrize("sloped", [False, True])
@pytest.mark.parametrize(
    ("p", "q"),
    [
        (3, 2),
        (8, 0),
        (20, 5),
        (2, 300),
        *(
            pytest.param(*each, marks=pytest.mark.exhaustive)
            for each in [(1, 2), (300, 70)]
        ),
    ],
)
def test_high_precision(p, q, sloped, dtype, implementation, rng):
    z, w = mixed_points(rng, 32, p, q)
    r = np.linalg.norm(w, axis=1, keepdims=True)
    z[:3], z[3:6], z[6:8, 1:], z[8, 0] = r[:3], -r[3:6] / p, np.inf, -np.inf  # kinks, masks
    z[9:12], z[9:12, 0] = r[9:12] * 0.50001, 0
    z[12], w[13] = z[12] * 1e25, 0
    top = np.log10(np.finfo(dtype).max) - 14
    scales = 10 ** rng.uniform(-top, top, (32, 1))
    scales[12] = 1
    tau = scales[:, 0] * 10 ** rng.uniform(-12, 3, 32)
    a = (10 ** rng.uniform(-2, 2, p)).astype(dtype) if sloped else None
    check((z * scales).astype(dtype), (w * scales).astype(dtype), a, tau.astype(dtype))


def test_cvxpy(implementation, rng):
    import cvxpy as cp

    (z, w), a = mixed_points(rng, 4, 3, 2), np.array([0.5, 1, 2])
    answer = esoc.project(z, w, slopes=a, smoothing=0.7)
    for row in range(4):
        x, u = cp.Variable(3), cp.Variable(2)
        barrier = cp.sum(cp.log(x - a * cp.norm(cp.hstack([u, 0.7]))))
        cost = (cp.sum_squares(x - z[row]) + cp.sum_squares(u - w[row])) / 2
        cp.Problem(cp.Minimize(cost - 0.7**2 / 3 * barrier)).solve(cp.CLARABEL)
        assert_close([part[row] for part in answer], (x.value, u.value), 2e-4)


def outputs(v):
    """Of z, w, the slopes and τ."""
    options = {"slopes": v[5:8], "smoothing": v[8]}
    parts = (
        esoc.decompose(v[:3], v[3:5], **options),
        esoc.project_dual(v[:3], v[3:5], **options),
    )
    return jnp.concatenate(jax.tree.leaves(parts))


@pytest.mark.costly
def test_derivatives_to_second_order(rng):
    z, w = mixed_points(rng, 8, 3, 2)
    w[0] = 0
    value, first = jax.jit(outputs), jax.jit(jax.jacrev(outputs))
    second = jax.jit(jax.jacfwd(first))
    for v in np.hstack([z, w, rng.uniform(0.3, 2, (8, 4))]):
        assert_close(first(v), finite_jacobian(value, v), 1e-7)
        assert_close(second(v), finite_jacobian(first, v), 1e-6)
        assert np.abs(np.linalg.eigvalsh(first(v)[:5, :5]) - 0.5).max() < 0.5
    units = np.array([1] * 5 + [0] * 3 + [1], bool)
    for scale in (1e-300, 1e300):
        assert_close(first(np.where(units, v * scale, v))[:, units], first(v)[:, units])


@pytest.mark.costly("xla")
@pytest.mark.usefixtures("optimized")
def test_masks_and_bad_rows_in_values_and_gradients(implementation):
    @jax.jit
    def value_and_vjp(z, w, tau):
        value, pull = jax.vjp(lambda *a: esoc.project(*a[:2], smoothing=a[2]), z, w, tau)
        return *value, *pull(jax.tree.map(jnp.ones_like, value))

    z, w = np.tile([1, 7, np.inf], (6, 1)), np.tile([3.0, 4], (6, 1))
    z[1, 0], w[2, 0] = np.nan, np.inf
    results = value_and_vjp(z, w, np.array([1, 1, 1, 0, -1, np.nan]))
    assert all(np.isnan(part[1:]).all() for part in results[:4])
    x, u, dz, dw, d_tau = (part[0] for part in results)
    assert (x[2], dz[2]) == (np.inf, 1)
    assert_close((x[:2], u, dz[:2], dw, d_tau), value_and_vjp(*B, 1.0))
    assert_close(
        (x[:2], u),
        (np.array([3.20677231, 7.12075663]), np.array([1.68444852, 2.24593135])),
        1e-8,
    )


def test_half_precision_vmap_and_annealing():
    z, w = (jnp.asarray(a, jnp.bfloat16) for a in B)
    traces = []

    @jax.jit
    def project(tau):
        traces.append(tau)
        return jax.vmap(lambda tau: esoc.project(z, w, smoothing=tau)[0])(tau)

    project(np.ones(2))
    x = project(np.array([1, 1e-6]))
    assert x.dtype == jnp.bfloat16 and len(traces) == 1
    assert_close(x, np.array([[3.207, 7.121], [3, 7]]), 4e-3)


@pytest.mark.parametrize("bad", [0, -1.0, np.nan, np.inf, [1, 0]])
def test_bad_smoothing(bad):
    with pytest.raises(ValueError, match="smoothing holds .* smoothing=None"):
        esoc.project(*B, smoothing=bad)


def test_shapes_of_smoothing():
    shape = partial(
        jax.eval_shape, lambda tau: esoc.project(np.ones((4, 3)), B[1], smoothing=tau)[0]
    )
    assert shape(np.ones(4)).shape == shape(np.ones((4, 1))).shape == (4, 3)
    with pytest.raises(ValueError, match=r"smoothing has shape \(3,\)"):
        shape(np.ones(3))


@pytest.mark.usefixtures("optimized")
def test_the_search_of_a_fixed_length(dtype, lockstep, rng):
    z, w = mixed_points(rng, 16, 5, 3, dtype)
    z[:2], z[2, 0] = np.linalg.norm(w[:2], axis=1, keepdims=True), np.inf
    check(z, w, None, np.geomspace(1e-12, 1e3, 16, dtype=dtype))


@pytest.mark.usefixtures("optimized")
@pytest.mark.sweep(all_native=True)
@pytest.mark.parametrize(("p", "q"), [(3, 2), (170, 3)])
@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_the_derivative_in_high_precision(p, q, scale, dtype, implementation, rng):
    z, w = (scale * a for a in mixed_points(rng, 3, p, q, dtype))
    z[0, 0] = np.inf
    a, tau = rng.uniform(0.5, 2, p).astype(dtype), dtype.type(0.2 * scale)
    dz, dw = (rng.standard_normal(each.shape).astype(dtype) for each in (z, w))
    decompose = partial(esoc.decompose, slopes=a, smoothing=tau)
    changes = np.hstack(jax.tree.leaves(jax.jvp(decompose, (z, w), (dz, dw))[1]))
    for i, change in enumerate(changes):
        step = mpfr(scale) * 1e-9
        ahead, behind = (
            exact(
                *(
                    [float(x) + h * float(d) for x, d in zip(*pair, strict=True)]
                    for pair in ((z[i], dz[i]), (w[i], dw[i]))
                ),
                a,
                tau,
            )
            for h in (step, -step)
        )
        expected = [float((b - c) / (2 * step)) for b, c in zip(ahead, behind, strict=True)]
        expected[0] = dz[0, 0] if i == 0 else expected[0]  # a mask passes its tangent on
        assert_close(change, np.array(expected), 64 * np.finfo(dtype).eps)


@pytest.mark.sweep
@pytest.mark.usefixtures("emulated_gpu")
@pytest.mark.parametrize(("p", "q", "sloped"), [(3, 2, False), (50, 5, True)])
def test_on_a_gpu(p, q, sloped, rng):
    with esoc.default_implementation("pallas"):
        test_high_precision(p, q, sloped, np.dtype("f4"), "pallas", rng)
        test_the_derivative_in_high_precision(p, q, 1e25, np.dtype("f4"), "pallas", rng)
