"""Infinities and NaNs, in values and gradients."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_close, mixed_points, packed

import esoc_jax as esoc


def value_and_vjp(function, z, w):
    value, pull = jax.vjp(function, z, w)
    return *value, *pull(jax.tree.map(jnp.ones_like, value))


@pytest.mark.sweep
@pytest.mark.parametrize("p", [4, 70])
@pytest.mark.parametrize("dual", [False, True])
def test_padding_changes_nothing(p, dual, implementation, rng):
    function = partial(
        esoc.project_dual if dual else esoc.project, implementation=implementation
    )
    z, w = mixed_points(rng, 20, 3, 2)
    z *= -1 if dual else 1
    long_z = np.pad(z, [(0, 0), (0, p - 3)], constant_values=-np.inf if dual else np.inf)
    x, u, dz, dw = value_and_vjp(function, long_z, np.pad(w, [(0, 0), (0, 2)]))
    assert_close((x[:, :3], u[:, :2], dz[:, :3], dw[:, :2]), value_and_vjp(function, z, w))
    assert np.all(x[:, 3:] == (0 if dual else np.inf)) and np.all(u[:, 2:] == 0)
    assert np.all(dz[:, 3:] == (0 if dual else 1))


@pytest.mark.sweep
@pytest.mark.parametrize("p", [4, 70])
def test_minus_infinity_is_case_2(p, implementation):
    z, w = np.array([-np.inf, 2, *[np.inf] * (p - 2)]), np.array([3.0, 4.0])
    x, u, dz, dw = value_and_vjp(partial(esoc.project, implementation=implementation), z, w)
    assert x.tolist() == [0, *z[1:]] and dz.tolist() == [0] + [1] * (p - 1)
    assert u.tolist() == dw.tolist() == [0, 0]
    y, v = esoc.project_dual(-z, w, implementation=implementation)
    assert y.tolist() == [np.inf] + [0] * (p - 1) and v.tolist() == [3, 4]
    assert esoc.distance(z, w, implementation=implementation) == np.inf


@pytest.mark.parametrize("p", [4, 70])
@pytest.mark.parametrize("function", [esoc.project, esoc.project_dual])
def test_a_bad_row_is_nan_and_alone(p, function, implementation, rng):
    function = partial(function, implementation=implementation)
    z, w = mixed_points(rng, 20, p, 4)
    clean = value_and_vjp(function, z, w)
    z[0, 0] = z[1, -1] = w[2, 0] = z[5, 1] = np.nan
    w[3, 1], w[4, 3], z[5, 0] = np.inf, -np.inf, -np.inf
    for dirty, expected in zip(value_and_vjp(function, z, w), clean, strict=True):
        assert np.isnan(dirty[:6]).all()
        np.testing.assert_array_equal(dirty[6:], expected[6:])
    assert np.isnan(esoc.distance(z, w, implementation=implementation)[:6]).all()


KINKS = np.array(
    [
        [0, 0, 0, 0],
        [1, 2, 0, 0],
        [-1, 2, 0, 0],
        [0, 0, 3, 4],
        [5, 7, 3, 4],
        [-2, -3, 3, 4],
        [1, 3, 3, 4],
        [1, np.inf, 3, 4],
        [np.inf, np.inf, 3, 4],
    ]
)


@pytest.mark.costly("xla", "pallas")
@pytest.mark.sweep
@pytest.mark.parametrize("slopes", [None, 1.0])
def test_second_derivatives_are_finite_at_kinks(slopes, implementation):
    def outputs(s, a):
        options = {"implementation": implementation, "slopes": a}
        distance = esoc.distance(s[:2], s[2:], **options)
        return jnp.append(packed(esoc.decompose, 2, **options)(s), distance)

    # Reverse mode is the one that multiplies an unused branch's infinity by zero.
    def gradients(s, a):
        parts = jax.grad(lambda point: outputs(*point).sum())((s, a))
        return sum(part.sum() for part in jax.tree.leaves(parts))

    curvature = jax.value_and_grad(lambda point: gradients(*point))
    results = jax.jit(jax.vmap(lambda s: curvature((s, slopes))))(KINKS)
    assert all(np.isfinite(each).all() for each in jax.tree.leaves(results))


@pytest.mark.costly("pallas")
@pytest.mark.sweep
@pytest.mark.parametrize("compiled", [True, False])
def test_good_input_passes_debug_nans(compiled, implementation):
    z, w = KINKS[:, :2], KINKS[:, 2:]

    def loss(z, w):
        _, (y, v) = esoc.decompose(z, w, implementation=implementation)
        return y.sum() + v.sum() + esoc.distance(z, w, implementation=implementation).sum()

    with jax.debug_nans(True), jax.disable_jit(not compiled):
        gradient = jax.grad(loss, 1)
        assert np.isfinite(jax.jvp(partial(gradient, z), (w,), (w,))[1]).all()
        assert esoc.solve_multiplier(z, w).converged.all()
        assert esoc.contains(*esoc.project(z, w, implementation=implementation)).all()
