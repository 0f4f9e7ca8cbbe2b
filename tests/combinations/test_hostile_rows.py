"""Every search, held to the contract on rows that are made to mislead it, in bulk."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from combinations import plain
from precise import norm, precise
from reference import assert_close, assert_contract, manual_function

import esoc_jax as esoc
from esoc_jax import cones
from esoc_jax.optax import keep_params_in

pytestmark = pytest.mark.usefixtures("optimized")


def worst_error(answer, z, w, slopes, lower):
    """In eps of the contract's scale, against a sort in far more digits."""
    dtype = z.dtype
    lift = np.float64 if dtype == np.float32 else precise
    z, a, lower = (lift(np.broadcast_to(each, z.shape)) for each in (z, slopes, lower))
    w = lift(w)
    r = plain.length(w) if dtype == np.float32 else np.array([[norm(each)] for each in w])
    b = np.maximum(z, lower) / a
    order = np.argsort(b, axis=1)
    b, moments, weights = (np.take_along_axis(each, order, 1) for each in (b, a * z, a * a))
    levels = (r + np.cumsum(moments, axis=1)) / (1 + np.cumsum(weights, axis=1))
    t = np.maximum(np.minimum(np.maximum(b, levels).min(axis=1, keepdims=True), r), 0)
    exact = np.hstack([np.maximum(np.maximum(z, lower), a * t), w * t / r])
    errors = abs(lift(np.hstack(answer)) - exact) / np.maximum(r, abs(exact))
    return float(errors.max()) / np.finfo(dtype).eps


def steep_and_flat(rng, n, p):
    """Slopes over eight orders of magnitude, whose breakpoints and jumps lie below ‖w‖."""
    a = 10 ** rng.uniform(-4, 4, (n, p))
    a[::2] = np.maximum(a[::2], 1 / a[::2])
    z = a * rng.uniform(0, 1.2, (n, p)) * rng.choice([0, 1, 1], (n, p))
    return z, np.ones((n, 1)), a, a * rng.uniform(0, 1, (n, p)) * rng.choice([0, 1], (n, p))


def ties(rng, n, p, eps):
    """All but two entries tie, some eps to either side of the root, or of a jump."""
    root = rng.uniform(0.51, 0.9, (n, 1))
    offset = rng.choice([-1, 0, 1], (n, 1)) * eps * 2 ** rng.uniform(0, 12, (n, 1))
    z, lower = np.tile(root * (1 + offset), p), np.zeros((n, p))
    at_jump = rng.random((n, 1)) < 0.5
    z[:, :1], lower[:, :1] = np.where(at_jump, 0, 2 * root - 1), at_jump * root
    z[:, 1], lower[:, 1] = 2, 0.95
    return z, np.ones((n, 1)), None, lower


def assert_searches_hold(problem, dtype, implementation):
    z, w, slopes, lower = (None if a is None else a.astype(dtype) for a in problem)
    options = {"slopes": slopes, "implementation": implementation}
    a = 1.0 if slopes is None else slopes
    assert worst_error(esoc.project(z, w, **options), z, w, a, -np.inf) <= 8
    assert (
        worst_error(esoc.project_bounded(z, w, lower=lower, **options), z, w, a, lower) <= 8
    )


def hostile_problem(rng, kind, p, dtype):
    n = (240_000 if dtype == np.float32 else 6000) // p
    return (
        steep_and_flat(rng, n, p)
        if kind == "slopes"
        else ties(rng, max(n, 12), p, np.finfo(dtype).eps)
    )


@pytest.mark.costly("pallas")
@pytest.mark.sweep(all_native=True)
@pytest.mark.parametrize(
    ("kind", "p"), [("slopes", 3), ("slopes", 20), ("ties", 30), ("ties", 2000)]
)
def test_the_exact_searches(kind, p, dtype, implementation, rng):
    assert_searches_hold(hostile_problem(rng, kind, p, dtype), dtype, implementation)


@pytest.mark.costly("ties")
@pytest.mark.sweep
@pytest.mark.parametrize(("kind", "p"), [("slopes", 12), ("ties", 1000)])
def test_in_lockstep(kind, p, lockstep, rng):
    assert_searches_hold(hostile_problem(rng, kind, p, np.float32), np.float32, None)


def test_on_a_gpu(emulated_gpu, rng):
    assert_searches_hold(steep_and_flat(rng, 4000, 3), np.float32, "pallas")
    assert_searches_hold(ties(rng, 16, 1000, 2.0**-23), np.float32, "pallas")


@pytest.mark.costly("xla", "pallas")
@pytest.mark.sweep(all_native=True)
@pytest.mark.parametrize("p", [3, 12, 40, 200])
def test_a_steep_entry_within_rounding_of_the_root(p, implementation, rng):
    root, a = 10 ** rng.uniform(-4, -0.1, (300, 1)), np.ones((300, p))
    w, a[:, 1] = rng.standard_normal((300, 3)), 10 ** rng.uniform(1, 4, 300)
    z = np.full((300, p), 2.0)
    z[:, :1], z[:, 1:2] = (
        2 * root - 1,
        a[:, 1:2] * (root + rng.uniform(-2e-7, 2e-7, (300, 1))),
    )
    assert_contract(
        np.float32(z), np.float32(w / plain.length(w)), implementation, np.float32(a)
    )


@pytest.mark.sweep
@pytest.mark.parametrize(
    "name",
    ["native", "xla", "lockstep", pytest.param("pallas", marks=pytest.mark.only_for_a_gpu)],
)
@pytest.mark.parametrize(("kind", "p"), [("slopes", 3), ("slopes", 20), ("ties", 2000)])
def test_the_smoothed_search(kind, p, name, rng, request):
    if name == "lockstep":
        name = request.getfixturevalue(name)
    z, w, slopes, _ = hostile_problem(rng, kind, p, np.float32)
    z, w, tau = map(np.float32, (z, w, 10 ** rng.uniform(-8, 0, len(z))))
    a = None if slopes is None else np.float32(slopes)
    primal, dual = esoc.decompose(z, w, slopes=a, smoothing=tau, implementation=name)
    assert (
        esoc.contains(*primal, slopes=a).all() and esoc.contains_dual(*dual, slopes=a).all()
    )
    z, w, a, tau = map(np.float64, (z, w, 1 if a is None else a, tau[:, None]))
    x, u = plain.project(z, w, a, tau)
    exact = np.hstack([x, u, x - z, u - w])
    size = np.maximum(np.hstack([x, u, np.maximum(x - z, a * tau), u]), 1)
    assert (abs(np.hstack(primal + dual) - exact) <= 8 * 2.0**-23 * size).all()


def test_a_steep_piece_after_a_flat_one(implementation):
    options = {
        "slopes": [1, 2000, 1],
        "lower": [0.55, 0, 0.9],
        "implementation": implementation,
    }
    _, u = esoc.project_bounded(np.float32([0, 1400, 2]), np.float32([1]), **options)
    assert_close(u, 0.55, 1e-7)


@pytest.mark.costly("xla")
@pytest.mark.no_tpu_kernel
def test_a_long_pool_keeps_its_digits(implementation, rng):
    p = 8191
    cone = cones.MonotoneExtendedSecondOrder(p, 1, implementation=implementation)
    s, ds = np.float32(np.linspace(1, 2, p + 1)), np.float32(rng.uniform(1, 2, p + 1))
    _, change = jax.jvp(cone.project, (s,), (ds,))
    assert_close(change, np.float64(ds).mean(), 8 * 2.0**-23)


@pytest.mark.costly("float16", "float32")
@pytest.mark.parametrize(
    ("p", "dtype", "mean"),
    [(4096, "bfloat16", 0.5), (4096, "float16", 0.02), (100_000, "float32", 0.5)],
)
def test_the_optimizer_rounds_long_pools_once(p, dtype, mean, rng):
    cone = cones.MonotoneExtendedSecondOrder(p, 2)
    step = jax.jit(lambda s, ds: keep_params_in(cone).update(ds, optax.EmptyState(), s)[0])
    params = rng.normal(mean, 1, p + 2).astype(dtype)
    for change in (0 * params, (-0.9 * np.abs(np.float64(params))).astype(dtype)):
        wanted = np.float64(params) + np.float64(change)
        exact = np.hstack(plain.project_monotone(wanted[:p], wanted[p:]))
        updates = step(params, change)
        params = optax.apply_updates(jnp.asarray(params), updates)
        size = max(np.abs(np.float64(a)).max() for a in (updates, params))
        assert cone.contains(params)
        assert (
            np.abs(np.float64(params) - exact).max()
            <= 4 * float(jnp.finfo(dtype).eps) * size
        )


@pytest.mark.parametrize("name", ["lower", "upper", "max_norm"])
def test_a_gradient_that_half_precision_cannot_hold(name):
    z, w = np.full((100_001, 2), 9, np.float16), np.full((100_001, 1), 9, np.float16)

    def loss(bound):
        x, u = esoc.project_bounded(z, w, **{name: bound})
        return (u if name == "max_norm" else x).astype(np.float32).sum()

    gradient = jax.grad(loss)(np.float32(12 if name == "lower" else 6))
    assert gradient == (100_001 if name == "max_norm" else 200_002)


@pytest.mark.costly("xla")
@pytest.mark.no_tpu_kernel
@pytest.mark.parametrize("p", [1, 12])
def test_small_smoothed_derivatives_keep_their_digits(implementation, p):
    """With w = 0, x - τ = φ(z - τ), whose slope is φ² / (φ² + μ). So is y's, at τ - z."""
    z, tau = np.float32(np.outer([-1e4, -10, -0.1, 0.1, 10, 1e4], np.ones(p))), 2.0**-10
    d, mu = np.float64(z) - tau, tau**2 / p
    small = (2 * mu / (np.sqrt(d * d + 4 * mu) + abs(d))) ** 2
    small /= small + mu

    def both(z):
        w = jnp.zeros((6, 1), z.dtype)
        options = {"smoothing": tau, "implementation": implementation}
        (x, _), (y, _) = esoc.decompose(z, w, **options)
        return x, -y, -esoc.project_dual(-z, w, **options)[0]

    forward = jax.jvp(both, (z,), (np.ones_like(z),))[1]
    backward = [jax.grad(lambda z, i=i: both(z)[i].sum())(z) for i in range(3)]
    for dx, *dys in (forward, backward):
        np.testing.assert_allclose(dx, np.where(d < 0, small, 1 - small), rtol=2e-6)
        for dy in dys:
            np.testing.assert_allclose(dy, np.where(d > 0, small, 1 - small), rtol=2e-6)


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_the_manuals_recipe_for_exact_membership(dtype, rng, standard_promotion):
    project = manual_function("layers.md", "project_strictly", jax=jax, jnp=jnp, esoc=esoc)
    scales = 10 ** rng.uniform(-6, 2, (50_000, 1))
    z, w = ((rng.standard_normal((50_000, k)) * scales).astype(dtype) for k in (2, 3))
    x, u = map(np.float64, jax.jit(project)(z, w, 1 / 0.6))
    assert (x >= plain.length(u) / 0.6).all()
    nearest = np.float64(esoc.project(z, w, slopes=1 / 0.6)[0])
    info = jnp.finfo(dtype)
    assert (
        abs(x - nearest) <= 3 * float(info.eps) * x + 4 * float(info.smallest_subnormal)
    ).all()
