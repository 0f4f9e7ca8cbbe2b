"""Other axes, and whole numbers too wide for JAX's integers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import B, assert_close

import esoc_jax as esoc
from esoc_jax import cones
from esoc_jax.solvers import solve_complementarity, solve_conic

BIG = 7_000_000_000


@pytest.mark.parametrize(("axis", "slope_shape"), [(1, (3,)), (-3, (3, 1, 1))])
def test_channels_first(axis, slope_shape, rng):
    z, w = 1 + rng.standard_normal((2, 3, 3, 4)), rng.standard_normal((2, 2, 3, 4))
    a, tau = rng.uniform(0.5, 2, slope_shape), rng.uniform(0.1, 1, (2, 3, 4))
    whole = np.broadcast_to(a.reshape(3, 1, 1) if a.ndim == 1 else a, z.shape)
    *last, slopes = (np.moveaxis(each, 1, -1) for each in (z, w, whole))
    calls = [
        (f, {}) for f in (esoc.decompose, esoc.distance, esoc.contains, esoc.contains_dual)
    ]
    for function, options in calls + [(esoc.project_dual, {"smoothing": tau})] * (
        a.ndim == 1
    ):
        expected = function(*last, slopes=slopes, **options)
        expected = jax.tree.map(
            lambda a: np.moveaxis(a, -1, 1) if a.ndim == 4 else a, expected
        )
        assert_close(function(z, w, slopes=a, axis=axis, **options), expected)


def test_a_jacobian_at_one_point_takes_columns():
    M = np.array([[1.0, 2], [3, 4]])
    dx, _ = esoc.jacobian(*B, axis=0).mv(M, 0 * M)
    assert_close(dx, np.array([[0.5, 1], [3, 4]]))


def test_jacobians_stacked_along_a_later_axis_are_refused():
    stack = jax.vmap(lambda z: esoc.jacobian(z, B[1], slopes=B[0]), out_axes=1)
    with pytest.raises(ValueError, match="use out_axes=0"):
        stack(np.ones((4, 3, 2))).mv(*B)


@pytest.mark.parametrize("name", ["slopes", "lower", "upper"])
def test_errors_quote_the_shapes_as_given(name):
    z, w = np.ones((2, 3, 4)), np.ones((2, 5, 4))
    with pytest.raises(ValueError, match=rf"{name} has shape \(2, 7, 4\).*\(2, 3, 4\)"):
        esoc.project_bounded(z, w, axis=1, **{"max_norm": 1, name: np.ones((2, 7, 4))})
    with pytest.raises(ValueError, match=r"z has shape \(2, 0, 4\)"):
        esoc.project(z[:, :0], w, axis=1)


def test_columns():
    w = np.stack([B[1], 0 * B[1], B[1]], axis=1)
    x, u = esoc.project(B[0], w, axis=0)  # one z for every column
    assert_close((x, u[:, 0]), (np.array([[3, 1, 3], [7, 7, 7]]), np.array([1.8, 2.4])))
    cone, s = cones.ExtendedSecondOrder(2, 2), np.vstack([np.tile(B[0], (3, 1)).T, w])
    assert_close(cone.project(s, axis=0), np.vstack([x, u]))
    assert_close(cone.distance(s, axis=0), 8**0.5 * np.array([1, 0, 1]))
    assert cone.contains(s, axis=0).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("axis", "error", "message"),
    [
        (2, ValueError, "from -2 to 1"),
        (0, ValueError, "ambiguous"),
        ((0, 1), TypeError, "one whole"),
    ],
)
def test_bad_axes(axis, error, message):
    with pytest.raises(error, match=message):
        esoc.project(np.ones((2, 2)), np.ones((2, 2, 2)), axis=axis)


@pytest.mark.parametrize("wrap", [np.array, list, lambda a: np.array(a, np.uint64)])
def test_wide_integers_do_not_wrap(wrap, standard_promotion):
    with jax.enable_x64(False):
        big, one = wrap([BIG]), wrap([1])
        assert_close(esoc.project(big, one), (7e9, 1), 1e-6)
        assert_close(esoc.distance(one, big), 7e9 / 2**0.5, 1e-6)
        assert_close(esoc.jacobian(big, one).mv(big, one), (7e9, 1), 1e-6)
        assert_close(esoc.solve_multiplier(one, big).threshold, 3.5e9, 1e-6)
        assert_close(esoc.project(one, [0], smoothing=BIG)[0], 7e9 * (1 + 5**0.5) / 2, 1e-6)
        assert esoc.contains(big, one) and esoc.contains([-6e9], [1.0], atol=BIG)
        assert_close(cones.Nonnegative(1).project(big), 7e9, 1e-6)
        assert esoc.project(big, jnp.ones(1, jnp.bfloat16))[0].dtype == jnp.bfloat16
        assert_close(esoc.project([10**30], one)[0], 1e30, 1e-6)


def test_wide_integers_in_the_solvers(standard_promotion):
    with jax.enable_x64(False):
        big, cone = np.array([BIG]), cones.Nonnegative(1)
        assert_close(solve_conic(None, [-1], [[1]], big, cone).x, 7e9, 1e-4)
        assert_close(solve_complementarity(lambda x, c: x - c, cone, [0], big).x, 7e9, 1e-4)
