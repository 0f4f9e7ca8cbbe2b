"""Products of many factors in one call, against each factor in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from combinations import plain
from reference import assert_close

import esoc_jax as esoc
from esoc_jax._backends.native import BLOCK
from esoc_jax.cones import (
    ExtendedSecondOrder,
    MonotoneExtendedSecondOrder,
    Nonnegative,
    Product,
    SecondOrder,
    Zero,
)
from esoc_jax.optax import keep_params_in


def extended(p, q, slopes=None, dual=False):
    """A cone, and its projection in NumPy."""
    cone, project = (
        ExtendedSecondOrder(p, q, slopes),
        plain.project_dual if dual else plain.project,
    )

    def answer(s):
        w = np.append(s[..., p:], 1e-100 + 0 * s[..., :1], axis=-1)  # whose norm is never 0
        x, u = project(s[..., :p], w, slopes=1.0 if slopes is None else slopes)
        return np.append(x, u[..., :-1], axis=-1)

    return cone.dual if dual else cone, answer


def entrywise(kind, dim):
    return [
        (Zero(dim), lambda s: 0 * s),
        (Zero(dim).dual, lambda s: s),
        (Nonnegative(dim), lambda s: np.maximum(s, 0)),
    ][kind]


def monotone(p, q):
    def answer(s):
        return np.concatenate(plain.project_monotone(s[..., :p], s[..., p:]), axis=-1)

    return MonotoneExtendedSecondOrder(p, q), answer


def at_random(rng, count, most):
    def factor(kind, p, q):
        slopes = np.float64(np.float32(rng.uniform(0.5, 2, p))) if kind > 4 else None
        return entrywise(kind, q) if kind < 3 else extended(p, q, slopes, kind % 2)

    return [
        factor(*map(int, a)) for a in rng.integers([0, 1, 0], [7, most, most], (count, 3))
    ]


MIXES = {
    "a few": lambda rng: (at_random(rng, 9, 5), 700),
    "ragged": lambda rng: (at_random(rng, 60, 45), 9),
    "sections": lambda rng: (
        at_random(rng, 25, 3)
        + [
            extended(3, 2 * BLOCK),
            entrywise(2, BLOCK + 5),
            extended(170, 3, np.ones(170), True),
        ]
        + [extended(1, 250)] * 70,
        2,
    ),
    "tiles of several sections": lambda rng: (
        at_random(rng, 70, 12) + [extended(170, 3), extended(2, 600), entrywise(2, 700)],
        77,
    ),
    "runs": lambda rng: (
        [entrywise(0, 5)]
        + [extended(1, 2, np.float64([1 + i / 64])) for i in range(300)]
        + [extended(2, 3, dual=True)] * 37
        + [extended(1, 2, np.float64([2]))] * 9,
        3,
    ),
    "a pattern": lambda rng: ([entrywise(2, 2), extended(2, 3)] * 50, 3),
    "with others": lambda rng: (
        [monotone(3, 1), extended(2, 2), monotone(2, 2), entrywise(0, 1), monotone(3, 1)],
        40,
    ),
}


def drawn(name, rng, dtype):
    factors, rows = MIXES[name](rng)
    cone, ends = Product(*(k for k, _ in factors)), np.cumsum([k.dim for k, _ in factors])

    def answer(s):
        parts = np.split(np.float64(s), ends[:-1], axis=-1)
        return np.concatenate(
            [f(a) for (_, f), a in zip(factors, parts, strict=True)], axis=-1
        )

    return cone, answer, (rng.standard_normal((rows, cone.dim)) + 0.7).astype(dtype)


@pytest.mark.parametrize(
    ("name", "implementation"),
    [*((name, "native") for name in MIXES), ("a few", "xla"), ("with others", "xla")],
)
def test_values_and_derivatives(name, implementation, rng):
    cone, answer, s = drawn(name, rng, np.float64)
    ds = rng.standard_normal(s.shape)
    with esoc.default_implementation(implementation):
        value, pull = jax.vjp(cone.project, s)
        assert_close(value, answer(s), 1e-11)
        assert_close(pull(ds), (answer(s + 1e-7 * ds) - answer(s - 1e-7 * ds)) / 2e-7, 1e-5)
        assert_close(cone.dual.project(-s), value - s, 1e-11)


def test_padding_in_plain_jax(rng):
    factors = [
        extended(p, q, np.ones(p) / 2 if p == 4 else None, p < 7)
        for p, q in [(5, 3), (6, 4), (7, 7), (8, 5)]
    ]
    factors += [extended(3, 1, np.full(3, 2.0)), extended(4, 0, np.full(4, 0.5))]
    cone = Product(*(k for k, _ in factors))
    s = rng.standard_normal((30, cone.dim)) + 1
    parts = np.split(s, np.cumsum([k.dim for k, _ in factors])[:-1], axis=1)
    with esoc.default_implementation("xla"):
        assert_close(
            cone.project(s),
            np.hstack([f(a) for (_, f), a in zip(factors, parts, strict=True)]),
        )


@pytest.mark.parametrize("dtype", ["float32", "bfloat16", "float16"])
@pytest.mark.parametrize("name", ["a few", "sections", "tiles of several sections"])
def test_narrower_dtypes(name, dtype, rng):
    cone, answer, s = drawn(name, rng, dtype)
    assert_close(
        cone.project(s),
        answer(s),
        4 * float(jnp.finfo(dtype).eps) * (8 if dtype == "float32" else 1),
    )


def test_a_streamed_result_equals_the_results_of_its_parts(rng):
    cone, _, s = drawn("a few", rng, np.float32)
    s = np.tile(s, (2**22 // s.size + 1, 1))
    for function in (cone.project, lambda s: esoc.project(s[:, :5], s[:, 5:])[1]):
        result = np.asarray(function(s))
        assert (
            result.reshape(-1, 700, result.shape[1]) == np.asarray(function(s[:700]))
        ).all()


def test_a_bad_factor_spoils_no_other(rng):
    cone = Product(
        SecondOrder(3), SecondOrder(4), Nonnegative(2), Zero(1), ExtendedSecondOrder(2, 2)
    )
    s = rng.standard_normal((40, cone.dim))
    expected = np.array(cone.project(s))
    s[3, 5], s[4, 7], s[5, 9] = np.inf, np.nan, np.nan
    expected[3, 3:7], expected[4, 7], expected[5, 9] = np.nan, np.nan, np.nan
    np.testing.assert_array_equal(cone.project(s), expected)


@pytest.mark.parametrize(
    ("name", "implementation"),
    [*((name, "native") for name in list(MIXES)[:5]), ("a few", "xla")],
)
def test_the_optimizers_step(name, implementation, rng):
    cone, answer, params = drawn(name, rng, np.float32)
    change = np.float32(
        rng.standard_normal(params.shape) * 10 ** rng.uniform(-7, 0, (len(params), 1))
        - params
    )
    with esoc.default_implementation(implementation):
        updates, _ = keep_params_in(cone).update(change, optax.EmptyState(), params)
    assert_close(params + updates, answer(params + change), 1e-5)
    assert cone.contains(params + updates).all()


@pytest.mark.needs("native")
def test_one_call_and_no_temporary():
    cone = Product(*map(SecondOrder, range(18, 90)))
    s = np.ones((50, cone.dim), np.float32)

    def both(s, ds):
        value, pull = jax.vjp(cone.project, s)
        return value, pull(ds)

    program = jax.jit(both).lower(s, s).compile()
    assert program.as_text().count("custom-call(") == 2
    assert program.memory_analysis().temp_size_in_bytes < s.nbytes / 10


def test_xla_logs_no_error_on_a_forward_jacobian(capfd):
    """Its simplifier gives up, and says so, after moving a broadcast for 50 passes."""
    cone = Product(Zero(2), Nonnegative(8), ExtendedSecondOrder(6, 4, np.linspace(1, 2, 6)))
    with esoc.default_implementation("xla"):
        jax.jit(jax.jacfwd(cone.project)).lower(np.ones(cone.dim, "f4")).compile()
    assert "simplifier" not in capfd.readouterr().err
