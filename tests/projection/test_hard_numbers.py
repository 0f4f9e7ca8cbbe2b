"""The numerical contract at ties, boundaries and extreme scales."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import (
    JACOBIAN_AT_B,
    PROJECTED_B,
    SHAPES,
    B,
    assert_close,
    assert_contract,
    hard_rows,
    mixed_points,
    packed,
    worst_error,
)

import esoc_jax as esoc
from esoc_jax._algorithms.search import in_lockstep
from esoc_jax._algorithms.straight import sort_and_bisect, sort_and_walk

pytestmark = pytest.mark.usefixtures("optimized")

# Every batch has 39 rows and one of these shapes, so that the tests share their programs.
Q = dict(SHAPES)
WIDTHS = [3, 11, 170]  # each is searched in a different way


def with_neighbours(z):
    return np.concatenate([z, np.nextafter(z, z - 1), np.nextafter(z, z + 1)])


def repeated(w, p, dtype):
    return np.tile(np.pad(w, (0, Q[p] - len(w))), (39, 1)).astype(dtype)


def masked(rows, p, dtype):
    return np.array([[*row, *[np.inf] * (p - len(row))] for row in rows], dtype)


@pytest.mark.parametrize("p", WIDTHS)
def test_ties_and_boundaries(p, implementation, dtype):
    rows = [[5], [5, 5, 5], [-5], [-2, -2, -1], [1, 3], [1, 3, 3], [-5, 0], [0, 0, 0]]
    rows += [[-1, -1, -1], [4] * p, [5] * p, [-5 / p] * p, [1] + [3] * (p - 1)]
    z = with_neighbours(masked(rows, p, dtype))
    assert_contract(z, repeated(B[1], p, dtype), implementation)


@pytest.mark.parametrize("p", WIDTHS)
def test_clusters_around_the_root(p, implementation, dtype, rng):
    """Entries within a few ulps of the root make Newton's stopping rule a trap."""
    eps = np.finfo(dtype).eps
    root = 10 ** rng.uniform(-6, 0, (39, 1))
    z = root * (1 + eps * rng.integers(-9, 9, (39, p)) * rng.choice([1, 30, 1000], (39, 1)))
    z[:, :1] = 2 * root - 1
    assert_contract(z.astype(dtype), repeated(B[1] / 5, p, dtype), implementation)


@pytest.mark.parametrize("p", WIDTHS)
def test_geometric_spacing(p, implementation, dtype):
    z = np.array([np.geomspace(low, 5, p) for low in np.geomspace(1e-30, 1, 39)], dtype)
    z[::2, 0] = -4.999
    assert_contract(z, repeated(B[1], p, dtype), implementation)


@pytest.mark.costly("pallas")
@pytest.mark.parametrize("scale", [1e20, 4e37, 1e-25, 1e-37])
def test_scaled_values_and_gradients(scale, implementation):
    s = np.float32(scale * np.concatenate(B))
    project = packed(esoc.project, 2, implementation=implementation)
    assert_close(np.float64(project(s)) / scale, np.concatenate(PROJECTED_B), 1e-6)
    assert_close(jax.jacfwd(project)(s), JACOBIAN_AT_B, 1e-6)
    assert_close(jax.jacrev(project)(s), JACOBIAN_AT_B, 1e-6)
    dual = packed(esoc.project_dual, 2, implementation=implementation)
    assert_close(jax.jacrev(dual)(-s), np.eye(4) - JACOBIAN_AT_B, 1e-6)
    value, gradient = jax.value_and_grad(
        lambda s: esoc.distance(s[:2], s[2:], implementation=implementation)
    )(s)
    assert_close(np.float64(value) / scale, 8**0.5, 1e-6)
    assert_close(gradient, np.array([-2, 0, 1.2, 1.6]) / 8**0.5, 1e-6)


@pytest.mark.parametrize(("p", "q"), SHAPES)
def test_mixed_scales(p, q, implementation, dtype, rng):
    z, w = mixed_points(rng, 39, p, q)
    assert_contract(z.astype(dtype), w.astype(dtype), implementation)
    top = np.log10(np.finfo(dtype).max) - 2
    scales = 10 ** np.linspace(-top, top, 39)[:, None]
    z, w = z * scales, w * scales
    assert_contract(z.astype(dtype), w.astype(dtype), implementation)
    z, w = (
        rng.choice([-1, 1, 1], a.shape) * 10 ** rng.uniform(-top, top, a.shape)
        for a in (z, w)
    )
    z[::2] = np.abs(z[::2])
    assert_contract(z.astype(dtype), w.astype(dtype), implementation)


@pytest.mark.parametrize("p", [13, 18, 27, 32, 33, 160])
def test_every_network_and_the_descent_of_the_native_kernel(p, dtype, rng, on_cpu):
    z, w = mixed_points(rng, 39, p, 5)
    r = np.linalg.norm(w, axis=1, keepdims=True)
    z[:9] = r[:9] * (0.3 + np.finfo(dtype).eps * rng.integers(-9, 9, (9, p)))
    z[:9, 0], z[9:13, 1::2] = -0.4 * r[:9, 0], np.inf  # the root is 0.3 r; masks
    assert_contract(z.astype(dtype), w.astype(dtype), "native")


def test_norm_beyond_the_largest_number(implementation, dtype):
    big = np.finfo(dtype).max
    z = (np.linspace(-0.5, 0.5, 39)[:, None] * big).astype(dtype)
    assert_contract(z, np.full((39, 2), 0.9 * big, dtype), implementation)


@pytest.mark.parametrize("p", WIDTHS)
def test_subnormals(p, implementation, dtype, rng):
    small = np.finfo(dtype).smallest_subnormal
    z, w = (rng.integers(-999, 999, (39, k)).astype(dtype) * small for k in (p, Q[p]))
    x, u = esoc.project(z, w, implementation=implementation)
    y, v = esoc.project_dual(z, w, implementation=implementation)
    assert np.all(np.asarray(x) >= 0) and np.all(np.asarray(y) >= 0)
    assert np.all(esoc.contains(x, u)) and np.all(esoc.contains_dual(y, v))
    if p == 3:
        J = esoc.jacobian(z, w, implementation=implementation)
        assert np.isfinite(J.as_matrix()).all()


@pytest.mark.parametrize(("p", "q"), SHAPES)
def test_unmoved_entries_keep_their_bits(p, q, implementation, dtype, rng):
    z, w = mixed_points(rng, 39, p, q, dtype)
    x, u = map(np.asarray, esoc.project(z, w, implementation=implementation))
    r = np.linalg.norm(w, axis=-1, keepdims=True)
    clear, inside = z > 1.001 * r, np.all(z > 1.001 * r, axis=-1)
    assert inside.any() and (x[clear] == z[clear]).all() and (u[inside] == w[inside]).all()
    y = np.abs(z) + r
    assert_close(esoc.project_dual(y, w, implementation=implementation), (y, w), 0)


@pytest.mark.costly("xla")
@pytest.mark.parametrize("kind", ["random", "constant", "ties near r", "ties near t"])
def test_long_rows(kind, implementation, rng):
    n = 8192 if implementation == "pallas" else 10**6
    w = np.full(n, 0.7, np.float32)
    r = float(w[0]) * n**0.5
    if kind == "random":  # from a pool of values, which keeps the reference quick
        w = rng.choice(rng.standard_normal(999), n).astype(np.float32)
        z = rng.choice(rng.uniform(0, n**0.5, 999), n)
    else:
        z = np.full(n, {"constant": 0.1, "ties near r": 0.99}.get(kind, 0.51) * r)
        z[0] *= kind != "ties near t"
    z = z.astype(np.float32)
    assert_contract(z, w, implementation)
    y, v = esoc.project_dual(-z, -w, implementation=implementation)
    assert np.sum(np.float64(y)) == pytest.approx(np.linalg.norm(np.float64(v)), rel=1e-5)


def test_many_ties_stay_active(implementation):
    """The root rounds to the entries, and they are active all the same."""
    z, w = np.ones(8192, np.float32), np.array([1.0001], np.float32)
    dx, _ = esoc.jacobian(z, w, implementation=implementation).mv(0 * z, w / w)
    assert_close(8193 * dx, 1, 1e-5)


@pytest.mark.sweep(all_native=True)
@pytest.mark.parametrize("half", [jnp.float16, jnp.bfloat16])
def test_half_precision(half, implementation, rng):
    z, w = (np.asarray(100 * a, half) for a in B)
    answer = esoc.project(z, w, implementation=implementation)
    assert_close(answer, [100 * a for a in PROJECTED_B], 0)
    gradient = jax.grad(lambda w: esoc.project(z, w, implementation=implementation)[0][0])(
        w
    )
    assert gradient.dtype == half
    assert_close(gradient, np.array([0.3, 0.4]), 2e-3)
    # Only the C++ kernel reads half precision differently for each shape.
    for p, q in SHAPES if implementation == "native" else [(1, 2)]:
        scales = np.geomspace(1e-6, 1e3, 39)[:, None]
        z, w = ((a * scales).astype(half) for a in mixed_points(rng, 39, p, q))
        assert_contract(z, w, implementation)
        assert worst_error(z, w, esoc.project(z, w, implementation=implementation)) < 0.51


def test_long_bfloat16_row(implementation):
    z, w = jnp.ones(1000, jnp.bfloat16), jnp.array([1000], jnp.bfloat16)
    assert_close(esoc.project(z, w, implementation=implementation)[0], 2, 0)


@pytest.mark.sweep
@pytest.mark.parametrize(("p", "sloped"), [(9, True), (70, False)])
def test_the_search_of_a_fixed_length(p, sloped, dtype, lockstep, rng):
    slopes = (10 ** rng.uniform(-2, 2, p)).astype(dtype) if sloped else None
    assert_contract(*hard_rows(rng, p, 5, dtype), "xla", slopes)


@pytest.mark.parametrize("search", [in_lockstep, sort_and_bisect, sort_and_walk])
def test_a_search_whose_sums_the_compiler_rounds_differently(search):
    """The root is near 1/2, just past a breakpoint. With no shortfall it would be lost."""
    eps, calls = np.finfo(float).eps, itertools.count()
    b = [jnp.zeros((40, 1)), 0.5 - eps / 4 * jnp.arange(1.0, 41)[:, None]]
    r = jnp.ones((40, 1))

    def evaluate(c):
        excess = sum(jnp.maximum(c - each, 0) for each in b)
        return excess * (1 + 2 * eps * next(calls) + eps), sum(
            jnp.where(each <= c, r, 0) for each in b
        )

    piece = search(evaluate, r) if search is in_lockstep else search(evaluate, b, r)
    assert (piece.shortfall(r) > 0).all()
    assert_close(piece.c + piece.shortfall(r) / (1 + piece.weight), r / 2, 50 * eps)
