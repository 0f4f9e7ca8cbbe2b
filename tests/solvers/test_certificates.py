"""A certificate is a claim too. A large solution must not pass for one."""

from contextlib import nullcontext

import jax
import numpy as np
import pytest
import scipy.optimize
from every_method import IN_JAX, on_methods
from problems import large_solutions as large
from problems.conic import LAYOUTS, seeded_problem, without_float64
from problems.descent import FEASIBLE, INFEASIBLE, descent

from esoc_jax.cones import Nonnegative, Product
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
@pytest.mark.needs("native")
def test_large_solutions_are_found(family, solved, larger, dtype, in_full):
    status, errors = outcomes(family, solved, dtype)
    assert (status == Status.SOLVED).all() and errors.max() < 1e-6
    status, _ = outcomes(family, larger, dtype)
    assert np.isin(status, (Status.SOLVED, Status.OUT_OF_STEPS)).all()
    is_curved = family in (large.parabola, large.two_squares)
    in_full(
        status == Status.SOLVED, is_curved and "far along a curve, float64 has no digits"
    )


def _shortfall(family, method):
    if method in ("splitting", "as on a TPU") and family is not large.flat_bowl:
        return "float32 has too few digits for so large a solution"
    is_slow = (method, family) == ("newton", large.parabola)
    return is_slow and "Newton's method creeps along the curve, and runs out of steps"


@pytest.mark.costly("newton", "splitting", "as on a TPU")
@pytest.mark.sweep
@pytest.mark.parametrize("method", ["clarabel", "newton", "splitting", "as on a TPU"])
@pytest.mark.parametrize(("family", "largest"), [each[:2] for each in FAMILIES])
def test_no_method_takes_one_for_a_certificate(family, largest, method, in_full):
    is_narrow = method == "as on a TPU"
    with without_float64() if is_narrow else nullcontext(), jax.enable_x64(False):
        status, errors = outcomes(
            family, largest, "f4", method=None if is_narrow else method
        )
    assert np.isin(status, (Status.SOLVED, Status.OUT_OF_STEPS)).all()
    assert status[0] == Status.SOLVED and errors[0] < 1e-4
    in_full(status == Status.SOLVED, _shortfall(family, method))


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


def contradiction_beside_a_ray(rng, cone, n, gap):
    """The last two rows are `gap` apart, and the ray does not move them."""
    x, ray, row, c = rng.standard_normal((4, n))
    ray /= np.linalg.norm(ray)
    along, slack = np.asarray(cone.project(rng.standard_normal((2, cone.dim))))
    A = rng.standard_normal((cone.dim, n))
    A -= np.outer(A @ ray + along, ray)
    row -= ray * (row @ ray)
    b = np.append(A @ x + slack, [row @ x, -row @ x - gap])
    root = rng.standard_normal((n // 2, n))
    root -= np.outer(root @ ray, ray)
    return root.T @ root, c - ray * (c @ ray + 0.5), np.vstack([A, row, -row]), b


@on_methods(but="splitting", jax_in_ci=False)
def test_a_ray_does_not_carry_a_contradiction_out_of_sight(method, rng, in_full, request):
    n, factors = LAYOUTS[2]
    gaps = np.repeat([0, 1e-2], [20, 60])
    cases = [contradiction_beside_a_ray(rng, Product(*factors), n, gap) for gap in gaps]
    cone = Product(*factors, Nonnegative(2))
    solve = jax.vmap(lambda *a: solve_conic(*a, cone, method=method, max_steps=1000))
    status = np.asarray(solve(*map(np.stack, zip(*cases, strict=True))).status)
    is_right = status == np.where(gaps > 0, Status.INFEASIBLE, Status.UNBOUNDED)
    assert (is_right | (status == Status.OUT_OF_STEPS)).all()
    assert is_right.mean() > 0.85
    pivots = request.node.callspec.params["method"] in ("interior_point", "newton")
    in_full(is_right, not pivots and "without pivots, x runs off before y has its digits")


@pytest.mark.parametrize(
    ("dtype", "seeds"),
    [("f8", [194, 17359, 18959]), ("f4", [554, 1914, 3574, 4254, 4304, 4464, 5324, 14309])],
)
@pytest.mark.needs("native")
def test_thin_rays_and_thin_feasible_sets(dtype, seeds):
    for problem, *_ in map(seeded_problem, seeds):
        solution = solve_conic(*problem.arguments(dtype), method="interior_point")
        assert int(solution.status) == Status.UNBOUNDED


@on_methods()
@pytest.mark.parametrize("family", [large.doubling, large.at_most_doubling])
def test_a_solution_that_grows_along_a_chain(family, method, dtype):
    cases = [family(24, factor) for factor in (1.25, 1.5, 2, 3, 8, 30)]
    P, *data, cones, optima = zip(*cases, strict=True)
    solve = jax.vmap(lambda *a: solve_conic(*a, cones[0], method=method, max_steps=1000))
    P = None if P[0] is None else np.array(P, dtype)
    solution = jax.device_get(solve(P, *(np.array(a, dtype) for a in data)))
    assert np.isin(solution.status, (Status.SOLVED, Status.OUT_OF_STEPS)).all()
    errors = np.abs(solution.objective / np.array(optima) - 1)
    assert solution.success[0] and errors[solution.success].max() < 1e-2


@on_methods(IN_JAX)
def test_a_contradiction_far_from_the_origin(method, dtype):
    A, far = np.array([[1, -1], [-1, 1], [0, -1]], dtype), np.geomspace(1, 1e4, 9)
    b = np.array([[1, -1.01, -each] for each in far], dtype)
    solution = jax.vmap(
        lambda b: solve_conic(None, -np.ones(2, dtype), A, b, Nonnegative(3), method=method)
    )(b)
    assert (solution.status == Status.INFEASIBLE).all()


@pytest.mark.needs("native")
def test_a_descent_that_is_barely_infeasible(dtype):
    for case, status in (FEASIBLE, Status.SOLVED), (INFEASIBLE, Status.INFEASIBLE):
        _, *data, cone = descent(*case)
        solution = solve_conic(None, *(a.astype(dtype) for a in data), cone)
        assert solution.status == status and solution.steps <= 60
