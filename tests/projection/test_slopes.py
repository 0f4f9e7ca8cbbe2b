"""x_i >= a_i ‖u‖. Derivatives in the slopes are among the combinations."""

import jax
import numpy as np
import pytest
from reference import B, assert_close, assert_contract, mixed_points

import esoc_jax as esoc


@pytest.mark.costly("pallas")
@pytest.mark.usefixtures("optimized")
@pytest.mark.sweep(all_native=True)
@pytest.mark.parametrize(
    ("p", "q", "shared", "dtype"),
    [
        (3, 3, True, "float32"),
        (2, 3, False, "float64"),
        (11, 33, False, "float32"),
        (70, 9, True, "float64"),
    ],
)
def test_high_precision(p, q, shared, dtype, implementation, rng):
    z, w = mixed_points(rng, 21, p, q, dtype)
    for spread in (0.3, 8):
        slopes = (10 ** rng.uniform(-spread, spread, p if shared else z.shape)).astype(
            dtype
        )
        assert_contract(z, w, implementation, slopes)
        assert_contract(z * slopes, w, implementation, slopes)


@pytest.mark.sweep(all_native=True)
@pytest.mark.parametrize("shape", [(), (1,), (3,), (4, 1), (4, 3), (2, 1, 3)])
def test_broadcasting(shape, implementation, rng):
    z, w = mixed_points(rng, 4, 3, 2)
    a = rng.uniform(0.5, 2, shape)
    full = np.broadcast_to(a, np.broadcast_shapes(shape, z.shape))
    answer = esoc.project(z, w, slopes=a, implementation=implementation)
    assert_close(answer, esoc.project(z, w, slopes=full, implementation="xla"))


def test_friction_cone(implementation):
    """(0, 5) onto x >= 2 |u| lands at t = 5 / (1 + 4)."""
    x, u = esoc.project([0.0], B[1], slopes=2, implementation=implementation)
    assert_close((x, u), (2.0, B[1] / 5))
    assert esoc.contains(x, u, slopes=2) and not esoc.contains(x, u, slopes=2.1)
    assert esoc.contains_dual([2.5], B[1], slopes=2)
    assert not esoc.contains_dual([2.5], B[1], slopes=1.9)


def test_slopes_leave_the_dtype_alone():
    z, w = (a.astype(np.float16) for a in B)
    assert esoc.project(z, w, slopes=np.array([1.0, 2.0]))[0].dtype == np.float16


@pytest.mark.usefixtures("optimized")
@pytest.mark.sweep(all_native=True)
@pytest.mark.parametrize("bad", [0.0, -1.0, np.inf, np.nan, 1e200])
def test_bad_slopes(bad, implementation):
    slopes = np.array([[1, bad], [1, 1]])

    def project(slopes):
        return esoc.project(*B, slopes=slopes, implementation=implementation)

    with pytest.raises(ValueError, match="slopes holds .* positive and finite"):
        project(slopes)
    with pytest.raises(ValueError, match="slopes holds"):
        jax.jit(lambda: project(bad))()
    x, u = jax.jit(project)(slopes)
    assert np.isnan(x[0]).all() and np.isnan(u[0]).all()
    assert_close(x[1], np.array([3, 7]))
    contains = jax.jit(lambda a: esoc.contains([9.0, 9.0], B[1], slopes=a))
    assert contains(slopes).tolist() == [False, True]
