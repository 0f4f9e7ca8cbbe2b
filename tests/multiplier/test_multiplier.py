"""Every method for equation (1), and what the paper proves about them."""

import jax
import numpy as np
import pytest
from reference import B, assert_close, exact_root, mixed_points

import esoc_jax as esoc

SURE_METHODS = ["hybrid", "newton", "bisection", "enumerate", "sort"]


def exact(z, w, slopes=1.0):
    """Thresholds and multipliers."""
    a = np.broadcast_to(slopes, z.shape)
    roots = [
        exact_root(*row) for row in zip(z.tolist(), w.tolist(), a.tolist(), strict=True)
    ]
    return (
        np.array([float(t) for t, _ in roots]),
        np.array([float(r / t - 1) if t else np.inf for t, r in roots]),
    )


def small_z(rng, fraction):
    """Points with ‖w‖ = 1 and Σ|z| = fraction."""
    z = rng.standard_normal((40, 6))
    return fraction * z / np.abs(z).sum(-1, keepdims=True), np.tile([0.6, 0.8], (40, 1))


@pytest.mark.sweep
@pytest.mark.parametrize("method", SURE_METHODS)
@pytest.mark.parametrize("slopes", [None, 1.5])
def test_high_precision(method, slopes, dtype, rng):
    z, w = mixed_points(rng, 200, 6, 3, dtype)
    z[::5, 0] = np.inf
    root = esoc.solve_multiplier(z, w, method, slopes=slopes)
    t, multiplier = exact(z, w, slopes or 1.0)
    case = np.where(multiplier == 0, 1, np.where(t == 0, 2, 3))
    assert (
        set(case) == {1, 2, 3}
        and root.case.tolist() == case.tolist()
        and root.converged.all()
    )
    assert (root.steps[case != 3] == 0).all() and (root.steps[case == 3] > 0).all()
    assert (root.multiplier[case != 3] == multiplier[case != 3].astype(dtype)).all()
    bound = 8 * np.finfo(dtype).eps
    assert np.all(
        np.abs(np.asarray(root.threshold) - t) <= bound * np.linalg.norm(w, axis=1)
    )
    assert_close(1 / (1 + root.multiplier), 1 / (1 + multiplier), bound)


@pytest.mark.parametrize("method", SURE_METHODS)
def test_hard_rows(method):
    rows = [[-0.99, np.inf], [0.2, 0.6], [0.5, 0.5], [np.nan, 1], [-np.inf, 1], [1, 1]]
    for scale in (1, 1e300, 1e-300):
        root = esoc.solve_multiplier(scale * np.array(rows), [scale * 1.0], method)
        np.testing.assert_allclose(root.multiplier, [199, 2 / 3, 0.5, np.nan, np.inf, 0])
        assert root.converged.tolist() == [True, True, True, False, True, True]


def test_case_1_with_zero_w():
    root = esoc.solve_multiplier([-1.0, 2.0], [0.0])
    assert (root.case, root.multiplier, root.threshold) == (1, 0, 0)


@pytest.mark.parametrize("method", ["hybrid", "newton", "picard", "bisection", "enumerate"])
def test_running_out_of_steps_is_reported(method):
    root = esoc.solve_multiplier([-0.5, 0.3, 0.6, 0.9], [1.0], method, max_steps=1)
    assert not root.converged and root.steps == 1


def test_remark_2(rng):
    z = rng.uniform(-5, 5, (40, 1))
    root = esoc.solve_multiplier(z, B[1], "newton")
    assert (root.steps == 1).all()
    assert_close(root.multiplier, ((5 - z) / (5 + z))[:, 0])


def test_proposition_2(rng):
    z, w = small_z(rng, 0.49)
    answer, previous = exact(z, w)[1], np.zeros(40)
    for steps in (1, 2, 3):
        current = np.asarray(esoc.solve_multiplier(z, w, "newton", steps).multiplier)
        slope = 1 + np.sum(z, axis=-1, where=(1 + previous[:, None]) * z < 1)
        assert np.all(
            abs(answer - current) <= 0.49 / slope * abs(answer - previous) + 1e-13
        )
        previous = current


def test_proposition_3(rng):
    z, w = small_z(rng, 0.9)
    answer = exact(z, w)[1]
    for steps in (1, 2, 5):
        current = esoc.solve_multiplier(z, w, "picard", steps).multiplier
        assert np.all(abs(answer - current) <= 0.9**steps * answer + 1e-13)
    root = esoc.solve_multiplier(z, w, "picard")
    assert root.converged.all()
    assert_close(root.multiplier, answer)


def test_picard_says_when_it_cycles():
    root = esoc.solve_multiplier([0.5] * 6, [1.0], "picard")
    assert not root.converged and root.steps == 1000


def test_hybrid_steps_have_a_cap(dtype):
    z = np.geomspace(1e-30, 1, 5000).astype(dtype)
    root = esoc.solve_multiplier(z, np.ones(1, dtype))
    assert root.converged and root.steps <= 25 + 8 * dtype.itemsize


def test_derivatives():
    """At B, t = (‖w‖ + z_0) / 2 and λ = (‖w‖ - z_0) / (‖w‖ + z_0)."""
    threshold = jax.grad(lambda *a: esoc.solve_multiplier(*a).threshold, (0, 1))
    assert_close(threshold(*B), (np.array([0.5, 0]), np.array([0.3, 0.4])))
    curvature = jax.hessian(lambda z: esoc.solve_multiplier(z, B[1]).multiplier)
    assert_close(curvature(B[0]), np.array([[20 / 6**3, 0], [0, 0]]))


@pytest.mark.parametrize("method", ["hybrid", "newton", "bisection", "sort"])
def test_many_ties_cannot_fake_convergence(method):
    """The root is 0.5, but from the ties at 0.501 a step of Newton is under an ulp."""
    z = np.float32([0] + [0.501] * 100_000)
    root = esoc.solve_multiplier(z, np.float32([1]), method)
    assert root.converged == (abs(root.threshold - 0.5) < 1e-6)
    assert root.converged or method == "newton"
