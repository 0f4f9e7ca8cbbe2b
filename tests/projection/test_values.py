"""Values against known answers, high precision, the closed form and CVXPY."""

import chex
import numpy as np
import pytest
from known_answers import CASES
from reference import assert_close, assert_contract, mixed_points

import esoc_jax as esoc


@pytest.mark.parametrize("name", CASES)
def test_known_answers(name, implementation):
    z, w, primal, dual = CASES[name]
    for function, expected in ((esoc.project, primal), (esoc.project_dual, dual)):
        answer = function(z, w, implementation=implementation)
        assert_close(answer, [np.array(part) for part in expected], 1e-13)


@pytest.mark.sweep(all_native=True)
@pytest.mark.parametrize(("p", "q"), [(8, 1), (4, 0), (2, 100)])
def test_high_precision_in_lopsided_shapes(p, q, implementation, rng):
    assert_contract(*mixed_points(rng, 45, p, q, np.float32), implementation)


def test_closed_form_of_the_second_order_cone(implementation, rng):
    z, w = mixed_points(rng, 45, 1, 2)
    r = np.linalg.norm(w, axis=-1, keepdims=True)
    minus, plus = np.maximum(z - r, 0), np.maximum(z + r, 0)
    expected = (minus + plus) / 2, (plus - minus) / 2 * w / r  # (9) in the paper
    assert_close(esoc.project(z, w, implementation=implementation), expected)


@pytest.mark.costly("pallas")
@pytest.mark.parametrize("dual", [False, True])
@pytest.mark.parametrize("sloped", [False, True])
def test_cvxpy(dual, sloped, implementation, rng):
    import cvxpy as cp

    z, w = mixed_points(rng, 8, 5, 3)
    z -= 0.5 * dual
    a = rng.uniform(0.5, 2, 5) if sloped else np.ones(5)
    function = esoc.project_dual if dual else esoc.project
    answer = function(z, w, slopes=a if sloped else None, implementation=implementation)
    for row in range(8):
        x, u = cp.Variable(5), cp.Variable(3)
        cone = [x >= 0, a @ x >= cp.norm(u)] if dual else [x >= a * cp.norm(u)]
        cost = cp.sum_squares(x - z[row]) + cp.sum_squares(u - w[row])
        cp.Problem(cp.Minimize(cost), cone).solve(cp.CLARABEL)
        assert_close([part[row] for part in answer], (x.value, u.value), 2e-4)


def test_batch_axes_broadcast(implementation, rng):
    z, w = rng.standard_normal((4, 1, 3)), rng.standard_normal((5, 2))
    x, u = esoc.project(z, w, implementation=implementation)
    chex.assert_shape([x, u], [(4, 5, 3), (4, 5, 2)])
    assert_close((x[2, 3], u[2, 3]), esoc.project(z[2, 0], w[3], implementation="xla"))


@pytest.mark.costly("pallas")
@pytest.mark.parametrize(("n", "p", "q"), [(70_001, 2, 1), (4_099, 20, 5), (1_001, 130, 3)])
def test_batches_of_many_blocks(n, p, q, implementation, rng):
    z, w = mixed_points(rng, n, p, q)
    r = np.linalg.norm(w, axis=-1, keepdims=True)
    levels = (r + np.cumsum(np.sort(z), axis=-1)) / np.arange(2, p + 2)
    t = np.clip(levels.min(axis=-1, keepdims=True), 0, r)
    answer = esoc.project(z, w, implementation=implementation)
    assert_close(answer, (np.maximum(z, t), w * t / r))
