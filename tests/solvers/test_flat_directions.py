"""Where minimizers tie, a derivative holds the directions between them fixed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from every_method import on_methods
from reference import assert_close

from esoc_jax.cones import Nonnegative, Product, Zero
from esoc_jax.solvers import solve_conic


@pytest.mark.costly("float32")
@on_methods("newton", jax_in_ci=False)
def test_a_tie_on_the_simplex(method, dtype):
    def minimizer(c, total):
        A, b = np.vstack([np.ones(3), -np.eye(3)]).astype(dtype), jnp.pad(total, (0, 3))
        return solve_conic(None, c, A, b, Product(Zero(1), Nonnegative(3)), method=method).x

    at = np.array([1, 1, 2], dtype), np.ones(1, dtype)
    in_c, in_total = jax.jacrev(minimizer, (0, 1))(*at)
    assert_close((in_c, in_total.sum()), (np.zeros((3, 3)), 1), 1e-4)
    assert_close(jax.jacfwd(minimizer)(*at), np.zeros((3, 3)), 1e-4)


def flat_problems(rng, count, rank, n=8, active=3):
    """P has this rank. With the active rows it leaves some directions flat."""
    root, A = rng.standard_normal((count, rank, n)), rng.standard_normal((count, active, n))
    x, y = rng.uniform(-1, 1, (count, n, 1)), rng.uniform(0.5, 2, (count, active, 1))
    P, box = (
        root.mT @ root,
        np.broadcast_to(np.vstack([np.eye(n), -np.eye(n)]), (count, 2 * n, n)),
    )
    b = np.pad((A @ x)[..., 0], ((0, 0), (0, 2 * n)), constant_values=100)
    return P, -(P @ x + A.mT @ y)[..., 0], np.concatenate([A, box], axis=1), b, root


@pytest.mark.costly("newton")
@on_methods("newton")
@pytest.mark.parametrize("rank", [0, 3])
def test_the_stiff_directions_keep_their_derivatives(method, rank, dtype, rng):
    P, c, A, b, root = flat_problems(rng, 200, rank)
    db, dc = rng.standard_normal(b.shape), rng.standard_normal(c.shape)
    stiff = np.concatenate([root, A[:, :3]], axis=1)
    along_stiff = np.einsum("kij,ki->kj", stiff, dc[:, : rank + 3])

    def change(P, c, A, b, *tangents):
        def solve(c, b):
            return solve_conic(P, c, A, b, Nonnegative(len(b)), method=method).x

        return jax.jvp(solve, (c, b), tangents)

    changes = jax.jit(jax.vmap(change))
    data = [a.astype(dtype) for a in (P, c, A, b)]
    x, dx = changes(*data, along_stiff.astype(dtype), db.astype(dtype))
    # Rounding may tilt a flat direction, and the minimizer then lies on the box.
    is_tied = np.abs(x).max(axis=1) < 99
    bounds = np.concatenate([np.zeros((200, rank)), db[:, :3]], axis=1)
    expected = np.concatenate([-dc[:, :rank], bounds[:, rank:]], axis=1)
    assert_close(np.einsum("kij,kj->ki", stiff, dx)[is_tied], expected[is_tied], 1e-2)
    _, dx = changes(*data, dc.astype(dtype), db.astype(dtype))
    assert np.isfinite(dx).all() and np.abs(dx).max() < 1e4
