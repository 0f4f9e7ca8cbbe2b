"""First and second derivatives, and the choice at kinks."""

import itertools
from functools import partial

import jax
import numpy as np
import pytest
from known_answers import CASES, JACOBIANS
from reference import (
    B,
    assert_close,
    exact_gradient,
    hard_rows,
    mixed_points,
    packed,
)

import esoc_jax as esoc

MODES = [jax.jacfwd, jax.jacrev]


@pytest.mark.sweep
@pytest.mark.parametrize("name", JACOBIANS)
def test_known_jacobians(name, implementation):
    z, w = CASES[name][:2]
    expected = np.array(JACOBIANS[name])
    assert_close(
        esoc.jacobian(z, w, implementation=implementation).as_matrix(), expected, 1e-9
    )
    project = packed(esoc.project, len(z), implementation=implementation)
    for mode in MODES:
        assert_close(mode(project)(np.array(z + w)), expected, 1e-9)


@pytest.mark.sweep
@pytest.mark.parametrize(("outer", "inner"), list(itertools.product(MODES, MODES)))
def test_known_hessian(outer, inner, implementation):
    hessian = outer(
        inner(lambda w: esoc.project(B[0], w, implementation=implementation)[0][0])
    )
    assert_close(hessian(B[1]), np.array([[0.064, -0.048], [-0.048, 0.036]]))


@pytest.mark.costly("pallas")
@pytest.mark.sweep
@pytest.mark.parametrize(("p", "q", "sloped"), [(11, 33, True), (150, 70, False)])
def test_products_in_wide_rows(p, q, sloped, implementation, rng):
    z, w = mixed_points(rng, 21, p, q)
    dz, dw = rng.standard_normal(z.shape), rng.standard_normal(w.shape)
    slopes = rng.uniform(0.5, 2, z.shape) if sloped else None
    options = {"slopes": slopes, "implementation": implementation}
    ahead, behind = (esoc.project(z + h * dz, w + h * dw, **options) for h in (1e-6, -1e-6))
    expected = [(a - b) / 2e-6 for a, b in zip(ahead, behind, strict=True)]
    assert_close(esoc.jacobian(z, w, **options).mv(dz, dw), expected, 1e-7)
    pull = jax.vjp(lambda z, w: esoc.project(z, w, **options), z, w)[1]
    assert_close(pull((dz, dw)), expected, 1e-7)


@pytest.mark.costly("pallas")
@pytest.mark.sweep
@pytest.mark.parametrize("p", [2, 9, 70])
def test_choice_at_kinks(p, implementation):
    kinks = [[5, 7, 3, 4], [0, 0, 0, 0], [-2, -3, 3, 4], [-5, 0, 3, 4], [1, 3, 3, 4]]
    s = np.insert(np.array(kinks, float), [2] * (p - 2), 9, axis=1)
    keep = np.ix_(range(5), *[[0, 1, p, p + 1]] * 2)
    primal, dual = (
        jax.vmap(jax.jacfwd(packed(function, p, implementation=implementation)))
        for function in (esoc.project, esoc.project_dual)
    )
    at_b = np.array(JACOBIANS["case 3, the base case B"])
    expected = np.stack([np.eye(4), np.eye(4), 0 * at_b, 0 * at_b, at_b])
    assert_close(primal(s)[keep], expected)
    assert_close(dual(-s)[keep], np.eye(4) - expected)


def test_the_jacobian_is_a_small_pytree(implementation, rng):
    z, w = mixed_points(rng, 21, 19, 33)
    J = jax.jit(lambda z, w: esoc.jacobian(z, w, implementation=implementation))(z, w)
    assert sum(leaf.size for leaf in jax.tree.leaves(J)) <= 21 * (19 + 33 + 2)
    matrices = np.asarray(J.as_matrix())
    assert_close(matrices, matrices.swapaxes(1, 2))
    assert np.abs(np.linalg.eigvalsh(matrices) - 0.5).max() <= 0.5 + 1e-12
    assert_close(jax.vmap(lambda J: J.as_matrix())(J), matrices)
    # A cone's projection is homogeneous, so J(v) v = P(v).
    assert_close(J.mv(z, w), esoc.project(z, w))


@pytest.mark.usefixtures("on_cpu")
def test_nothing_differentiates_the_loop(rng):
    z, w = mixed_points(rng, 4, 19, 3)
    gradient = jax.grad(lambda w: esoc.project(z, w, implementation="xla")[0].sum())
    assert jax.jit(gradient).lower(w).as_text().count("stablehlo.while") == 1


@pytest.mark.sweep(all_native=True)
@pytest.mark.parametrize(("p", "q"), [(3, 2), (40, 5), (200, 9)])
def test_the_gradient_of_the_distance_at_every_scale(p, q, dtype, implementation, rng):
    z, w = hard_rows(rng, p, q, dtype)
    distance = partial(esoc.distance, implementation=implementation)
    gradient = np.hstack(jax.grad(lambda *point: distance(*point).sum(), (0, 1))(z, w))
    expected, conditions = exact_gradient(z, w)
    assert (abs(gradient - expected) <= 8 * np.finfo(dtype).eps * conditions).all()


def test_a_mask_with_an_infinite_tangent_leaves_the_distance_alone(implementation):
    point = np.array([1, np.inf]), np.array([3.0, 4.0])
    distance = partial(esoc.distance, implementation=implementation)
    assert_close(jax.jvp(distance, point, point), (8**0.5, 8**0.5))


def test_the_gradient_of_the_distance_on_a_gpu(emulated_gpu, optimized, rng):
    test_the_gradient_of_the_distance_at_every_scale(40, 5, np.dtype("f4"), "pallas", rng)
