"""The monotone cone on hard numbers. Its laws are in test_cones.py."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import subjaxprs
from precise import norm, precise
from reference import assert_close, finite_jacobian, mixed_points

from esoc_jax._algorithms import Operands, Operation
from esoc_jax._algorithms.monotone import MONOTONE
from esoc_jax.cones import MonotoneExtendedSecondOrder

pytestmark = pytest.mark.no_tpu_kernel


@pytest.fixture
def make(implementation):
    return partial(MonotoneExtendedSecondOrder, implementation=implementation)


def exact(s, p):
    """Each level is the largest mean of a prefix of what remains."""
    s = precise(s)
    r = norm(s[p:])
    rest, levels = [*s[:p], r], []
    while rest:
        mean, count = max((total / k, k) for k, total in enumerate(np.cumsum(rest), 1))
        levels += [max(mean, 0)] * count
        rest = rest[count:]
    return np.array([*levels[:p], *(value * levels[p] / r for value in s[p:])]), s


@pytest.mark.usefixtures("optimized")
@pytest.mark.sweep
@pytest.mark.parametrize(("p", "q"), [(5, 3), (12, 9), (60, 9)])
def test_high_precision_at_every_scale(p, q, make, dtype, rng):
    cone, info = make(p, q), np.finfo(dtype)
    s = np.concatenate(mixed_points(rng, 24, p, q), axis=1)
    s[::3, :p] = -np.sort(-s[::3, :p])
    s[1::6, :p] = np.linalg.norm(s[1::6, p:], axis=1, keepdims=True)
    s[1::6, :p] *= 1 + info.eps * rng.integers(-9, 9, (4, p))
    top = np.log10(info.max) - 0.01
    s *= (
        10 ** np.linspace(6 - top, top, 24)[:, None]
        / np.abs(s).max(axis=1, keepdims=True)
        / 9
    )
    s = s.astype(dtype)
    x, y = cone.project(s), cone.dual.project(-s)
    assert cone.contains(x).all() and cone.dual.contains(y).all()
    assert (np.diff(np.asarray(x)[:, :p]) <= 0).all()
    for row, x_row, y_row in zip(s, precise(x), precise(y), strict=True):
        answer, point = exact(row, p)
        scale = max(norm(point[p:]), *abs(point[:p]))
        bound = 8 * float(info.eps) * scale + float(info.tiny)
        assert max(abs(answer - x_row)) <= bound
        assert max(abs(answer - point - y_row)) <= bound


@pytest.mark.costly("xla")
@pytest.mark.usefixtures("optimized")
@pytest.mark.parametrize("long", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
def test_one_long_pool(long, make, implementation):
    p = 100_000 if long or implementation == "native" else 250
    s = np.append(np.full(p, 0.7, np.float32), np.float32(1000))
    expected = (p * float(s[0]) + 1000) / (p + 1)
    assert_close(make(p, 1).project(s), expected, 2 * np.finfo(np.float32).eps)


def test_the_portable_form_is_shallow_and_small():
    """Its loops have known lengths, which add up to at most log² p."""

    def steps(jaxpr):
        assert all(each.primitive.name != "while" for each in jaxpr.eqns)
        assert all(v.aval.size <= 4 * p for each in jaxpr.eqns for v in each.outvars)
        own = sum(
            each.params["length"] for each in jaxpr.eqns if each.primitive.name == "scan"
        )
        return own + sum(map(steps, subjaxprs(jaxpr)))

    p, operation = 4000, Operation(MONOTONE, "solve", "primal", 4000, "xla")
    project = partial(MONOTONE.solve.formula, None, operation)
    traced = jax.make_jaxpr(project)(Operands((np.ones(p), np.ones(3))))
    assert 0 < steps(traced.jaxpr) <= np.log2(p) ** 2


def test_half_precision(make):
    x = make(3, 1).project(jnp.array([500, 700, 100, 300], jnp.float16))
    assert x.dtype == jnp.float16 and x.tolist() == [600, 600, 200, 200]


@pytest.mark.usefixtures("optimized")
def test_masks_and_bad_rows(make, kind="f8", tolerance=1e-12):
    inf, nan, cone = np.inf, np.nan, make(3, 1)
    s = np.array(
        [
            [inf, inf, 1, 3],
            [4, -inf, 9, 3],
            [1, inf, 1, 3],
            [nan, 1, 1, 3],
            [3, 2, 1, inf],
        ],
        kind,
    )
    x, dx = jax.jvp(cone.project, (s,), (np.ones_like(s),))
    assert_close(x[:2], np.array([[inf, inf, 2, 2], [4, 0, 0, 0]]), tolerance)
    assert_close(dx[:2], np.array([[1, 1, 1, 1], [1, 0, 0, 0]]), tolerance)
    assert np.isnan(x[2:]).all() and np.isnan(dx[2:]).all()
    y = cone.dual.project(-s)
    assert_close(y[:2], np.array([[0, 0, 1, -1], [0, inf, -9, -3]]), tolerance)
    assert np.isnan(y[2:]).all() and cone.contains(x).tolist() == [True] * 2 + [False] * 3


@pytest.mark.costly("xla")
def test_derivatives_at_zero_w(make):
    cone = make(2, 2)
    jacobian = jax.jit(jax.jacrev(cone.project))
    hessian = jax.jit(jax.hessian(cone.project))
    for z in ([2, 1], [1, 2], [2, -1], [-2, 1]):
        s = np.array([*z, 0.0, 0.0])
        assert_close(jacobian(s), finite_jacobian(cone.project, s), 1e-7)
        assert np.isfinite(hessian(s)).all()
    for s in (np.zeros(4), np.array([5.0, 5, 3, 4])):  # on the cone's boundary
        assert_close(jacobian(s), np.eye(4))


@pytest.mark.sweep
@pytest.mark.usefixtures("emulated_gpu")
@pytest.mark.parametrize(("p", "q"), [(5, 3), (32, 40)])
def test_on_a_gpu(p, q, rng):
    make = partial(MonotoneExtendedSecondOrder, implementation="pallas")
    test_high_precision_at_every_scale(p, q, make, np.dtype("f4"), rng)
    s, tangent = np.float32(rng.standard_normal((2, 9, p + q)))
    ahead, behind = (make(p, q).project(s + h * np.float64(tangent)) for h in (1e-7, -1e-7))
    assert_close(
        jax.jvp(make(p, q).project, (s,), (tangent,))[1], (ahead - behind) / 2e-7, 1e-5
    )


@pytest.mark.usefixtures("optimized")
def test_masks_and_bad_rows_on_a_gpu(emulated_gpu):
    """A GPU's division is approximate, so this allows what the contract does."""
    make = partial(MonotoneExtendedSecondOrder, implementation="pallas")
    test_masks_and_bad_rows(make, "f4", 8 * 2.0**-23)


@pytest.mark.costly(61)
@pytest.mark.sweep(all_native=True)
@pytest.mark.parametrize("p", [1, 9, 61, pytest.param(333, marks=pytest.mark.exhaustive)])
def test_the_derivative_with_long_and_short_pools(p, make, rng):
    cone, (s, tangent) = make(p, 3), rng.standard_normal((2, 19, p + 3))
    s[:, :p] += np.geomspace(0.01, 300, 19)[:, None] * np.linspace(1, -0.1, p)
    ahead, behind = (cone.project(s + h * tangent) for h in (1e-7, -1e-7))
    assert_close(jax.jvp(cone.project, (s,), (tangent,))[1], (ahead - behind) / 2e-7, 1e-5)
