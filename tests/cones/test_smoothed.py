"""The cones' smoothed projections."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from barriers import on_the_path
from reference import assert_close

from esoc_jax import cones

FACTORS = [
    cones.Zero(1),
    cones.Nonnegative(2),
    cones.SecondOrder(3),
    cones.ExtendedSecondOrder(2, 2, [0.5, 2.0], scales=[3.0, 0.5]),
    cones.ExtendedSecondOrder(3, 2).dual,
    cones.SecondOrder(3),
    cones.Zero(1).dual,
]


@pytest.mark.parametrize("is_weighted", [False, True])
def test_it_is_the_proximal_map_of_the_barrier(is_weighted, rng):
    cone = cones.Product(*FACTORS).frozen()
    s, taus = rng.standard_normal((cone.dim, 6)), 10 ** rng.uniform(-1, 1, 6)
    weights = 10 ** rng.uniform(-1, 2, s.shape) if is_weighted else None
    nearest = cone.project(s, axis=0, weights=weights, smoothing=taus)
    pulls = (nearest - s) * (weights if is_weighted else 1)
    for member, pull, tau in zip(nearest.T, pulls.T, taus, strict=True):
        assert_close((member, pull), on_the_path(FACTORS, member, pull, tau), 1e-7)


def test_the_half_line_at_extremes_and_its_derivatives(dtype):
    def ramp(s, tau):
        return cones.Nonnegative(1).project(s[None], smoothing=tau)[0]

    s, tau = np.array([-np.inf, -1e30, 0, 3, 1e30, np.inf], dtype), dtype.type(2)
    value, (by_s, by_tau) = jax.vmap(jax.value_and_grad(ramp, (0, 1)), (0, None))(s, tau)
    np.testing.assert_allclose(value, [0, 4e-30, 2, 4, 1e30, np.inf], 1e-6)
    assert_close(by_s, np.array([0, 0, 0.5, 0.8, 1, 1]), 1e-6)
    assert_close(by_tau, np.array([0, 0, 1, 0.8, 0, 0]), 1e-6)
    bends = jax.vmap(jax.hessian(ramp), (0, None))(s, tau)
    assert_close(bends, np.array([0, 0, 1 / 8, 8 / 125, 0, 0]), 1e-6)


def test_a_users_cone_may_offer_one():
    class HalfLine(cones.Cone):
        dim = 1

        def project(self, s, smoothing=0.0):
            return s / 2 + jnp.hypot(s / 2, smoothing)

    for cone in (HalfLine(), cones.Product(HalfLine().dual)):
        assert_close(cone.project([3.0], smoothing=[2.0, 10**0.5]), np.array([[4], [5]]))


def test_what_has_none_says_so_and_a_bad_value():
    cone = cones.Product(cones.Nonnegative(1), cones.MonotoneExtendedSecondOrder(1, 1))
    with pytest.raises(TypeError, match="MonotoneExtendedSecondOrder has no smoothed"):
        cone.project(np.ones(3), smoothing=1.0)
    cone = cones.Nonnegative(2)
    with pytest.raises(ValueError, match="smoothing holds 0"):
        cone.project(np.ones(2), smoothing=0.0)
    traced = jax.jit(lambda tau: cone.project(np.ones(2), smoothing=tau))(np.arange(-1, 2))
    assert np.isnan(traced).all(axis=1).tolist() == [True, True, False]
