"""Products of cones on the GPU's kernels, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from combinations import plain
from reference import assert_close, hard_rows, worst_error

import esoc_jax as esoc
from esoc_jax.cones import ExtendedSecondOrder, Nonnegative, Product, SecondOrder, Zero
from esoc_jax.optax import projected_adam

pytestmark = pytest.mark.usefixtures("emulated_gpu", "fused")


@pytest.fixture
def fused():
    with esoc.default_implementation("pallas"):
        yield


def at_random(rng, count, most):
    def factor(kind, p, q):
        slopes = np.float32(rng.uniform(0.5, 2, p)) if kind > 4 else None
        extended = ExtendedSecondOrder(p, q, slopes)
        entrywise = Zero(q), Zero(q).dual, Nonnegative(q)
        return entrywise[kind] if kind < 3 else extended.dual if kind % 2 else extended

    drawn = rng.integers([0, 1, 0], [7, most, most], (count, 3))
    return [factor(*map(int, each)) for each in drawn]


# The factors, and the rows of a batch.
MIXES = {
    "whole rows": lambda rng: (at_random(rng, 9, 5), 301),
    "a pattern": lambda rng: ([Nonnegative(2), ExtendedSecondOrder(2, 4).dual] * 50, 13),
    "ragged sections": lambda rng: (at_random(rng, 150, 45), 3),
    "one vector of contacts": lambda rng: (
        [Zero(5), *(ExtendedSecondOrder(1, 2, k) for k in rng.uniform(1, 4, 1500))],
        1,
    ),
    "wider than a tile": lambda rng: (
        [
            SecondOrder(3),
            ExtendedSecondOrder(4100, 9).dual,
            Nonnegative(4999),
            SecondOrder(2000),
        ],
        2,
    ),
}


def answer(factors, s, weights=None):
    def of(cone, s, m):
        if isinstance(cone, Zero | Nonnegative):
            return np.maximum(s, 0) * isinstance(cone, Nonnegative)
        if isinstance(cone.dual, Zero):
            return s
        if not isinstance(cone, ExtendedSecondOrder):  # by Moreau's decomposition
            return s + of(cone.dual, -m * s, 1 / m) / m
        roots, p = np.sqrt(np.append(m, m[:, :1], 1)), cone.p
        z, w = np.split(np.append(s, 1e-100 + 0 * s[:, :1], 1) * roots, [p], 1)
        a = roots[:, :p] * (1.0 if cone.slopes is None else cone.slopes)
        scales = {} if weights is None else {"scales": 1 / roots[:, p:]}
        return (np.hstack(plain.project(z, w, a, **scales)) / roots)[:, :-1]

    ends = np.cumsum([cone.dim for cone in factors])[:-1]
    metric = np.broadcast_to(1.0 if weights is None else weights, s.shape)
    parts = (np.split(np.float64(a), ends, 1) for a in (s, metric))
    return np.hstack(list(map(of, factors, *parts)))


def drawn(name, rng, dtype="float32"):
    factors, rows = MIXES[name](rng)
    cone = Product(*factors)
    return factors, cone, (rng.standard_normal((rows, cone.dim)) + 0.7).astype(dtype)


@pytest.mark.costly("ragged sections", "wider than a tile")
@pytest.mark.parametrize("name", MIXES)
def test_values_and_derivatives(name, rng):
    factors, cone, s = drawn(name, rng)
    ds = np.float32(rng.standard_normal(s.shape))
    value, pull = jax.vjp(cone.project, s)
    ahead, behind = (answer(factors, s + h * np.float64(ds)) for h in (1e-8, -1e-8))
    assert_close(value, answer(factors, s), 1e-5)
    assert_close(pull(ds), (ahead - behind) / 2e-8, 1e-4)


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["whole rows", "a pattern", "wider than a tile"])
@pytest.mark.parametrize("dtype", ["float32", "bfloat16", "float16"])
@pytest.mark.parametrize("is_shared", [False, True])
def test_weights(name, dtype, is_shared, rng):
    factors, cone, s = drawn(name, rng, dtype)
    weights = np.float32(10 ** rng.uniform(-2, 2, s.shape[is_shared:]))
    found = cone.project(s, weights=weights)
    assert found.dtype == s.dtype
    assert_close(found, answer(factors, s, weights), max(jnp.finfo(dtype).eps, 1e-4))


def test_the_contract_holds_for_each_factor(rng):
    """So many sizes that factors share their code, and are padded."""
    shapes = [(p, q) for p in (1, 2, 5, 7, 12, 40) for q in (0, 2, 11)]
    rows = [tuple(hard_rows(rng, p, q, np.float32)) for p, q in shapes]
    slopes = [np.float32(10 ** rng.uniform(-2, 2, p)) if p % 2 else None for p, _ in shapes]
    primal = [ExtendedSecondOrder(*pq, a) for pq, a in zip(shapes, slopes, strict=True)]
    cone, s = Product(*primal, *(k.dual for k in primal)), np.hstack(sum(rows, ()))
    found = np.asarray(cone.project(np.hstack([s, -s])))
    parts = iter(np.split(found, np.cumsum(2 * np.ravel(shapes).tolist()), 1))
    for sign in (1, -1):
        for (z, w), a in zip(rows, slopes, strict=True):
            pair = next(parts), next(parts)
            assert worst_error(sign * z, sign * w, pair, dual=sign < 0, slopes=a) <= 8
    with esoc.default_implementation("xla"):
        assert Product(*primal[:6]).contains(found[:, : sum(map(sum, shapes[:6]))]).all()


def test_a_bad_factor_spoils_no_other(rng):
    cone = Product(SecondOrder(3), SecondOrder(4), Nonnegative(2), Zero(1), SecondOrder(3))
    s = np.float32(rng.standard_normal((40, cone.dim)))
    expected = np.array(cone.project(s))
    s[3, 5], s[4, 7], s[5, 9] = np.inf, np.nan, np.nan
    expected[3, 3:7], expected[4, 7], expected[5, 9] = np.nan, np.nan, np.nan
    np.testing.assert_array_equal(cone.project(s), expected)


def test_the_jacobian_at_kinks():
    cone = Product(Nonnegative(2), Zero(1), SecondOrder(2), SecondOrder(2), SecondOrder(2))
    s = np.float32([0, 1, 0, 1, 1, -1, 1, 0, 0])
    assert_close(jax.jacfwd(cone.project)(s), np.diag([0.5, 1, 0, 1, 1, 0, 0, 1, 1]))


def test_slopes_that_a_map_adds(rng):
    slopes = np.float32(rng.uniform(0.5, 2, (5, 2)))
    s = np.float32(rng.standard_normal((5, 9)))

    def factors(a):
        return [Zero(1), ExtendedSecondOrder(2, 2, a), ExtendedSecondOrder(1, 3, a[0]).dual]

    found = jax.vmap(lambda a, s: Product(*factors(a)).project(s))(slopes, s)
    expected = [answer(factors(a), row[None]) for a, row in zip(slopes, s, strict=True)]
    assert_close(found, np.vstack(expected), 1e-5)


@pytest.mark.usefixtures("standard_promotion")
def test_a_step_of_adam(rng):
    factors, cone, params = drawn("a pattern", rng)
    grads = np.float32(
        rng.standard_normal(params.shape) * 10 ** rng.uniform(-2, 2, cone.dim)
    )
    optimizer = projected_adam(cone, 0.1)
    updates, _ = jax.jit(optimizer.update)(grads, optimizer.init(params), params)
    wanted = params - 0.1 * grads / (abs(grads) + 1e-8)
    reached = optax.apply_updates(params, updates)
    assert_close(reached, answer(factors, wanted, abs(grads) + 1e-8), 1e-4)
    assert cone.contains(reached).all()
