"""Points along an axis that is not the last, which the kernels read where they lie."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import (
    assert_close,
    finite_jacobian,
    hard_rows,
    mixed_points,
    packed,
    worst_error,
)

import esoc_jax as esoc


def slabs(a, inner):
    """Rows as an array (outer, width, inner)."""
    return np.swapaxes(np.reshape(a, (len(a) // inner, inner, a.shape[-1])), 1, 2)


def rows(a):
    return np.concatenate(np.swapaxes(np.asarray(a), 1, 2))


@pytest.mark.usefixtures("optimized")
@pytest.mark.sweep(all_native=True)
@pytest.mark.parametrize(
    ("p", "q", "inner"), [(3, 2, 7), (21, 0, 5), (70, 9, 35), (3000, 2000, 17)]
)
def test_hard_numbers(p, q, inner, dtype, implementation, rng):
    z, w = hard_rows(rng, p, q, dtype)
    options = {"axis": 1, "implementation": implementation}
    primal, dual = esoc.decompose(slabs(z, inner), slabs(w, inner), **options)
    assert worst_error(z, w, list(map(rows, primal))) <= 8
    assert worst_error(-z, -w, list(map(rows, dual)), dual=True) <= 8
    assert esoc.contains(*primal, axis=1).all() and esoc.contains_dual(*dual, axis=1).all()


@pytest.mark.costly("xla", "pallas")
@pytest.mark.sweep
@pytest.mark.parametrize("inner", [3, 300])
@pytest.mark.parametrize("slopes", [None, "shared", "by row"])
@pytest.mark.parametrize(
    "function",
    [esoc.project_dual, esoc.distance, partial(esoc.project, smoothing=0.3)],
    ids=["dual", "distance", "smoothed"],
)
def test_gradients(function, slopes, inner, implementation, rng):
    z, w = mixed_points(rng, 600, 10, 3)
    a = {"shared": rng.uniform(0.5, 2, 10), "by row": rng.uniform(0.5, 2, z.shape)}.get(
        slopes
    )

    def gradient(arrays, **options):
        def loss(z, w, a):
            results = jax.tree.leaves(function(z, w, slopes=a, **options))
            return sum(jnp.sin(each).sum() for each in results)

        return jax.jit(jax.grad(loss, (0, 1, 2)))(*arrays)

    turned = partial(jax.tree.map, lambda a: slabs(a, inner) if a.ndim == 2 else a)
    expected = turned(jax.device_get(gradient((z, w, a), implementation="xla")))
    actual = gradient(turned((z, w, a)), axis=1, implementation=implementation)
    assert_close(actual, expected, 1e-9)


@pytest.mark.usefixtures("optimized")
def test_a_row_does_not_depend_on_its_neighbours(implementation, rng):
    z, w = (slabs(a, 49) for a in mixed_points(rng, 490, 40, 3, np.float32))
    project = partial(esoc.project, axis=1, implementation=implementation)
    clean = project(z.copy(), w)  # JAX may read its argument after the call has returned
    z[:, 5, ::2] = np.nan
    for dirty, before in zip(project(z, w), clean, strict=True):
        assert np.isnan(dirty[..., ::2]).all()
        assert (dirty[..., 1::2] == before[..., 1::2]).all()


@pytest.mark.parametrize("smoothing", [None, 0.4])
def test_the_jacobian(smoothing, implementation, rng):
    z, w = mixed_points(rng, 6, 3, 2)
    options = {"smoothing": smoothing, "slopes": np.array([0.5, 1, 2])}
    J = esoc.jacobian(
        slabs(z, 3), slabs(w, 3), axis=1, implementation=implementation, **options
    )
    project = packed(esoc.project, 3, **options)
    expected = np.array([finite_jacobian(project, s) for s in np.hstack([z, w])])
    assert_close(J.as_matrix().reshape(6, 5, 5), expected, 1e-8)
    d = rng.standard_normal((6, 5))
    change = jax.jit(lambda J: J.mv(slabs(d[:, :3], 3), slabs(d[:, 3:], 3)))(J)
    assert_close(
        np.hstack(list(map(rows, change))), np.einsum("nij,nj->ni", expected, d), 1e-8
    )


def test_the_smoothed_jacobian_moves_with_the_point(rng):
    s = np.hstack(mixed_points(rng, 3, 3, 2))[2]

    def matrix(s):
        return esoc.jacobian(s[:3], s[3:], smoothing=0.4).as_matrix()

    assert_close(jax.jacrev(matrix)(s), finite_jacobian(matrix, s), 1e-8)


@pytest.mark.sweep
@pytest.mark.usefixtures("emulated_gpu")
@pytest.mark.parametrize(("p", "q", "inner"), [(3, 2, 7), (70, 9, 35)])
def test_on_a_gpu(p, q, inner, rng):
    test_hard_numbers(p, q, inner, np.dtype("f4"), "pallas", rng)


@pytest.mark.usefixtures("optimized")
def test_the_addresses_of_a_huge_batch_on_a_gpu(emulated_gpu, monkeypatch, rng):
    for limit in ("_MAX_NARROW_ROWS", "_MAX_OFFSET"):
        monkeypatch.setattr(f"esoc_jax._backends.pallas.gpu.direct.{limit}", 0)
    test_hard_numbers(3, 2, 7, np.dtype("f4"), "pallas", rng)
