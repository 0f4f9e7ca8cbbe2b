"""Subclasses of the library's cones, frozen cones, and slopes that do not suit the data."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from reference import assert_close

from esoc_jax import cones
from esoc_jax.optax import keep_params_in
from esoc_jax.solvers import solve_conic

SLOPED = cones.ExtendedSecondOrder(2, 2, [2.0, 1.0])


class Mirror:
    def project(self, s):
        return -super().project(-s)


class Downward(Mirror, cones.SecondOrder):
    pass


class Nonpositive(cones.Nonnegative):
    def project(self, s):
        return jnp.where(self.contains(-s), s, jnp.minimum(s, 0))


class Deeper(Nonpositive):
    def project(self, s):
        return super().project(s)


@pytest.mark.costly(cones.Nonnegative(3))
@pytest.mark.parametrize(
    ("cone", "plain"),
    [(Downward(3), cones.SecondOrder(3)), (Deeper(3), cones.Nonnegative(3))],
)
def test_everything_follows_an_override(cone, plain, rng):
    s = rng.standard_normal((40, 3))
    for mine, theirs in (cone, plain), (cones.Product(cone).dual, plain):
        assert_close(mine.project(s), -plain.project(-s))
        assert_close(mine.dual.project(s.T, axis=0).T, -theirs.project(-s))
        assert_close(mine.distance(s), theirs.distance(-s))
        assert mine.contains(s).tolist() == theirs.contains(-s).tolist()
    nearest = solve_conic(np.eye(3), -s[0], -np.eye(3), np.zeros(3), cone).x
    assert_close(nearest, -plain.project(-s[0]), 1e-5)


@pytest.mark.parametrize(
    "cone",
    [
        SLOPED,
        SLOPED.dual,
        cones.Product(*[cones.ExtendedSecondOrder(1, 1, a) for a in (2.0, 3.0)]),
    ],
)
@pytest.mark.usefixtures("however_tiny")  # XLA would round constant slopes differently
def test_frozen(cone, rng):
    frozen, s = cone.frozen(), rng.standard_normal((9, 4))
    assert not jax.tree.leaves((frozen, frozen.dual, cones.Product(frozen, frozen)))
    assert frozen == frozen.frozen() == cone.frozen() == pickle.loads(pickle.dumps(frozen))
    assert hash(frozen) == hash(cone.frozen()) and repr(frozen) == f"{cone!r}.frozen()"
    for method in ("project", "distance", "contains"):
        assert_close(getattr(frozen, method)(s), getattr(cone, method)(s), 0)
    other = jax.tree.map(lambda a: 2 * a, cone)
    assert_close(other.frozen().dual.project(s), other.dual.project(s), 0)


def test_frozen_factors_of_a_product(rng):
    """The monotone cone keeps the product from being one kernel call."""
    inner = cones.Product(SLOPED, cones.MonotoneExtendedSecondOrder(1, 1))
    s = rng.standard_normal((9, 6))

    def results(make):
        cone = cones.Product(make(inner))
        updates, _ = keep_params_in(cone).update(s, optax.EmptyState(), s)
        weighted = cones.Product(make(SLOPED)).project(s[:, :4], weights=np.arange(1.0, 5))
        rescaled = cone._rescaled(jnp.array([1.0, 2, 4, 4, 1, 1])).project(s)
        return cone.distance(s), cone.contains(s), updates, weighted, rescaled, cone._rows()

    assert_close(
        *(jax.jit(partial(results, f))() for f in (cones.Cone.frozen, lambda k: k))
    )


def test_a_cone_that_lacks_a_part():
    class Bare(cones.Cone):
        pass

    with pytest.raises(TypeError, match="has no dim"):
        cones.Product(Bare())
    Bare.dim = 2
    with pytest.raises(NotImplementedError, match="Bare must define project"):
        Bare().project(np.ones(2))


def test_a_traced_cone_cannot_be_frozen():
    assert SLOPED.frozen().slopes.tolist() == [2, 1]
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda cone: cone.frozen())(SLOPED)


def test_slopes_are_checked_against_the_dtype_of_the_data():
    steep, s = cones.ExtendedSecondOrder(1, 1, 1e12), np.ones(2, np.float32)
    assert np.isfinite(steep.project(np.float64(s))).all()
    for cone in (steep, steep.dual, cones.Product(steep), steep.frozen()):
        for call in (cone.project, cone.distance, jax.jit(cone.contains)):
            with pytest.raises(ValueError, match=r"slopes holds 1e\+12.*float32"):
                call(s)
    with pytest.raises(ValueError, match="slopes holds"):
        solve_conic(None, s, np.diag(s), s, steep)
