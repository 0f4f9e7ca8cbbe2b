"""solve_complementarity: known solutions, statuses and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems.complementarity import (
    CYLINDER,
    CYLINDER_SOLUTION,
    LINEAR,
    LINEAR_SOLUTIONS,
    affine,
    monotone_problem,
    on_cylinder,
)
from reference import assert_close, finite_jacobian, mixed_points

from esoc_jax import cones
from esoc_jax.solvers import Status, solve_complementarity

CONE = cones.ExtendedSecondOrder(3, 2)


def test_a_problem_that_is_not_monotone(rng):
    starts = np.concatenate([np.zeros((1, 5)), rng.standard_normal((30, 5))])
    solution = jax.vmap(lambda x0: solve_complementarity(affine, CONE, x0, LINEAR))(starts)
    gaps = np.abs(np.asarray(solution.x)[:, None] - LINEAR_SOLUTIONS).max(axis=-1)
    assert solution.success.all() and gaps.min(axis=1).max() < 1e-8
    assert set(gaps.argmin(axis=1)) == {0, 1}
    picard = solve_complementarity(affine, CONE, np.ones(5), LINEAR, method="picard")
    assert int(picard.status) == Status.OUT_OF_STEPS


@pytest.mark.parametrize("method", ["newton", "picard"])
def test_the_cylinder(method):
    solution = solve_complementarity(on_cylinder, CYLINDER, np.zeros(4), method=method)
    assert solution.success
    assert_close(solution.x, CYLINDER_SOLUTION, 1e-9)


@pytest.mark.costly(1000)
@pytest.mark.parametrize(
    ("dim", "seeds", "dtype"), [(100, 5, "f8"), (100, 2, "f4"), (1000, 1, "f8")]
)
def test_monotone_problems(dim, seeds, dtype):
    for seed in range(seeds):
        cone, args, x = monotone_problem(seed, dim)
        args = [a.astype(dtype) for a in args]
        solution = solve_complementarity(affine, cone, np.zeros(dim, dtype), args)
        assert solution.success
        assert_close(solution.x, x, 1e-8 if dtype == "f8" else 1e-3)


def test_large_problems_are_matrix_free(rng):
    cone = cones.ExtendedSecondOrder(3000, 100)
    target = np.concatenate(mixed_points(rng, 4, 3000, 100), axis=1)[1]

    def solve(target):
        return solve_complementarity(lambda x, c: x - c, cone, 0 * target, target).x

    tangent = rng.standard_normal(cone.dim)
    expected = jax.jvp(cone.project, (target,), (tangent,))
    assert_close(jax.jvp(solve, (target,), (tangent,)), expected, 1e-7)


def test_derivatives_in_args_closures_and_slopes():
    def solve(v):
        matrix, offset = LINEAR
        cone = cones.ExtendedSecondOrder(3, 2, 1 + v[0])
        solution = solve_complementarity(
            lambda x, offset: (matrix + v[1]) @ x + offset,
            cone,
            LINEAR_SOLUTIONS[0],
            offset + v[2],
        )
        return jnp.concatenate([solution.x, solution.y])

    expected = finite_jacobian(jax.jit(solve), np.zeros(3), 1e-5)
    for mode in (jax.jacfwd, jax.jacrev):
        assert_close(jax.jit(mode(solve))(np.zeros(3)), expected, 1e-5)


def test_bad_problems_leave_a_batch_alone():
    """F(x) = a k x - c, with a shared. With k = 0 and c > 0 there is no solution."""
    rows = np.array([[1, 4], [0, 1], [np.nan, 1], [1, -1]])

    def solve(a, row):
        return solve_complementarity(
            lambda x, args: args[0] * args[1][0] * x - args[1][1],
            cones.Nonnegative(1),
            np.zeros(1),
            (a, row),
        )

    def loss(a, rows):
        solution = jax.vmap(solve, (None, 0))(a, rows)
        return solution.x.sum(), solution

    (da, d_rows), solution = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(2.0, rows)
    expected = [
        Status.SOLVED,
        Status.OUT_OF_STEPS,
        Status.NON_FINITE_INPUT,
        Status.SOLVED,
    ]
    assert solution.status.tolist() == expected
    assert_close((da, d_rows), (-1, np.array([[-2, 0.5], [0, 0], [0, 0], [0, 0]])), 1e-8)


def test_errors():
    with pytest.raises(TypeError, match="fn is a ndarray"):
        solve_complementarity(np.eye(5), CONE, np.zeros(5))
    with pytest.raises(ValueError, match="fn returned"):
        solve_complementarity(lambda x, _: x[:2], CONE, np.zeros(5))
    with pytest.raises(ValueError, match="method='lemke' is unknown"):
        solve_complementarity(affine, CONE, np.zeros(5), method="lemke")
    with pytest.raises(ValueError, match="cone has dim 5"):
        solve_complementarity(affine, CONE, np.zeros(4))
