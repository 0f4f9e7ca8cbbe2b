"""A certificate is a claim too. A large solution must not pass for one."""

from contextlib import nullcontext

import jax
import numpy as np
import pytest
import scipy.optimize
from problems import large_solutions as large
from problems.conic import without_float64

from esoc_jax.cones import Nonnegative
from esoc_jax.solvers import Status, solve_conic

# A family, the largest size that the native method must solve, and a larger one.
FAMILIES = [
    (large.parabola, 1e5, 1e7),
    (large.two_squares, 1e3, 1e6),
    (large.flat_bowl, 1e9, 1e12),
    (large.flat_bowl_in_a_cone, 1e7, 1e8),
    (large.long_triangle, 1e9, 1e12),
    (large.far_corner, 1e9, 1e12),
]


def outcomes(family, largest, dtype, **options):
    """The statuses, and the errors of the optima, for sizes up to the largest."""
    *_, cone, _ = family(1)
    cases = [family(size) for size in np.geomspace(10, largest, 13)]
    P, *data, _, optima = zip(*cases, strict=True)
    P = None if P[0] is None else np.array(P, dtype)
    solve = jax.vmap(lambda *a: solve_conic(*a, cone, max_steps=1000, **options))
    solution = jax.device_get(solve(P, *(np.array(a, dtype) for a in data)))
    return solution.status, abs(solution.objective / np.array(optima) - 1)


@pytest.mark.parametrize(("family", "solved", "larger"), FAMILIES)
def test_large_solutions_are_found(family, solved, larger, dtype):
    status, errors = outcomes(family, solved, dtype)
    assert (status == Status.SOLVED).all() and errors.max() < 1e-6
    assert np.isin(outcomes(family, larger, dtype)[0], (0, Status.OUT_OF_STEPS)).all()


@pytest.mark.costly("newton", "splitting", "as on a TPU")
@pytest.mark.sweep
@pytest.mark.parametrize("method", ["clarabel", "newton", "splitting", "as on a TPU"])
@pytest.mark.parametrize(("family", "largest"), [each[:2] for each in FAMILIES])
def test_no_method_takes_one_for_a_certificate(family, largest, method):
    is_narrow = method == "as on a TPU"
    with without_float64() if is_narrow else nullcontext(), jax.enable_x64(False):
        status, errors = outcomes(
            family, largest, "f4", method=None if is_narrow else method
        )
    assert np.isin(status, (Status.SOLVED, Status.OUT_OF_STEPS)).all()
    assert status[0] == Status.SOLVED and errors[0] < 1e-4


@pytest.mark.costly
def test_a_solution_on_a_distant_box_in_the_arithmetic_of_a_tpu():
    cases = list(map(large.boxed_linear_program, range(100)))
    optima = [scipy.optimize.linprog(*each, bounds=(None, None)).fun for each in cases]
    c, A, b = (np.float32(a) for a in zip(*cases, strict=True))
    with without_float64(), jax.enable_x64(False):
        solution = jax.vmap(lambda *a: solve_conic(None, *a, Nonnegative(len(b[0]))))(
            c, A, b
        )
    assert solution.success.all() and np.mean(np.abs(optima) > 1e3) > 0.5
    np.testing.assert_allclose(solution.objective, optima, rtol=1e-4)
