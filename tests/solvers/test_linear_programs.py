"""Small linear programs in integers, which are full of ties and zeros."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from every_method import IN_JAX, on_methods
from reference import assert_close

from esoc_jax.cones import Nonnegative, Product, Zero
from esoc_jax.solvers import solve_conic


def lp(c, A, b, **options):
    """Minimizes c·x with Ax = b and x >= 0."""
    rows = jnp.vstack([A, -np.eye(len(c), dtype=c.dtype)])
    cone = Product(Zero(len(b)), Nonnegative(len(c)))
    return solve_conic(None, c, rows, jnp.pad(b, (0, len(c))), cone, **options)


def integer_programs(rng, count, dtype):
    """They are feasible and bounded, and many have the optimum 0."""
    A = rng.integers(-3, 4, (count, 2, 3))
    x, c = rng.integers(0, 4, (2, count, 3)) * (rng.random((2, count, 3)) < 0.6)
    b = np.einsum("kij,kj->ki", A, x)
    c[:2], b[:2] = [[1, 0, 1], [0, 0, 4]], [[-3, -3], [6, -4]]
    A[:2] = [[-1, 0, -1], [-2, -3, 1]], [[1, 3, 0], [-1, -2, 2]]
    return [a.astype(dtype) for a in (c, A, b)]


def test_an_optimum_of_zero_in_float32(rng):
    solution = jax.vmap(lp)(*integer_programs(rng, 20_000, "f4"))
    assert solution.success.all()
    assert_close(solution.x[1], np.array([0, 2, 0]), 1e-6)


@on_methods(jax_in_ci=False)
def test_the_optimums_gradient_where_minimizers_tie(method, rng):
    def optimum(*data):
        solution = lp(*data, method=method)
        return solution.objective, solution

    gradient = jax.jit(jax.vmap(jax.grad(optimum, (0, 1, 2), has_aux=True)))
    (dc, dA, db), solution = jax.device_get(gradient(*integer_programs(rng, 300, "f8")))
    x, y = solution.x, solution.y[:, :2]
    assert solution.success.all() and (dc == x).all() and (db == -y).all()
    assert (dA == y[:, :, None] * x[:, None]).all()


def test_the_optimums_gradient_takes_no_second_call(rng):
    data = [a[0] for a in integer_programs(rng, 2, "f8")]
    gradient = jax.jit(jax.grad(lambda *a: lp(*a).objective, (0, 1, 2)))
    assert gradient.lower(*data).compile().as_text().count('target="esoc_jax_conic') == 1


def test_an_optimum_of_zero_in_other_units(rng):
    c, A, b = integer_programs(rng, 20_000, "f4")
    assert jax.vmap(lp)(np.float32(700) * c, A, np.float32(3000) * b).success.all()


def nearly_degenerate(rng, count, n=6, m=18):
    """c, A and b. The first n rows are active, with some slacks or multipliers tiny."""
    A, x = rng.standard_normal((count, m, n)), rng.standard_normal((count, n, 1))
    sizes = rng.uniform(0.5, 2, (count, m))
    tiny = 10 ** rng.uniform(-7, -4, (count, 1)) * sizes
    sizes = np.where(rng.random((count, m)) < 0.2, tiny, sizes)
    y, s = sizes * (np.arange(m) < n), sizes * (np.arange(m) >= n)
    return -np.einsum("ki,kij->kj", y, A), A, (A @ x)[..., 0] + s


# Of 2,400.
_WRONG_ACTIVE_SETS = {
    IN_JAX: (5, "a slack and a multiplier of 1e-7 are at the end of the barrier's digits"),
    "clarabel": (5, "Clarabel stops before it tells a slack of 1e-7 from a multiplier"),
}


def successes_and_right_derivatives(method, rng):
    def change(c, A, b, db):
        def solve(b):
            solution = solve_conic(None, c, A, b, Nonnegative(len(b)), method=method)
            return solution.x, solution.success

        return jax.jvp(solve, (b,), (db,), has_aux=True)[1:]

    c, A, b = nearly_degenerate(rng, 2400)
    db, n = rng.standard_normal(b.shape), c.shape[1]
    dx, success = jax.jit(jax.vmap(change))(c, A, b, db)
    exact = np.linalg.solve(A[:, :n], db[:, :n, None])[..., 0]
    return success, np.isclose(dx, exact, 1e-5, 1e-5).all(axis=1)


@on_methods(but="splitting")
def test_the_active_set_of_nearly_degenerate_programs(method, rng, in_full, request):
    success, is_right = successes_and_right_derivatives(method, rng)
    assert success.all()
    wrong, cause = _WRONG_ACTIVE_SETS.get(request.node.callspec.params["method"], (0, None))
    assert np.sum(~is_right) <= wrong
    in_full(is_right, cause)


@pytest.mark.only_for_a_gpu
@pytest.mark.parametrize("claim", ["solves", "differentiates"])
def test_splitting_on_nearly_degenerate_programs(claim, rng, in_full):
    success, is_right = successes_and_right_derivatives("splitting", rng)
    assert np.sum(~(success & is_right)) <= 200
    if claim == "solves":
        in_full(success, "splitting runs out of steps on a few")
    else:
        in_full(is_right[success], "splitting does not reach the tighter tolerance")
