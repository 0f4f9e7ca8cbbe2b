"""Projections in a weighted norm, and the Adam that is built on them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems.conic import product_constraints
from reference import assert_close, manual_function

from esoc_jax import cones
from esoc_jax.optax import keep_params_in, projected_adam

FACTORS = [
    cones.Zero(1),
    cones.Nonnegative(2),
    cones.SecondOrder(3),
    cones.ExtendedSecondOrder(2, 3, [0.5, 2.0]),
    cones.ExtendedSecondOrder(3, 2).dual,
    cones.SecondOrder(3),
]


def optimum(factors, weights, target):
    import cvxpy as cp

    x = cp.Variable(len(target))
    cost = cp.Minimize(cp.sum_squares(cp.multiply(weights**0.5, x - target)))
    cp.Problem(cost, product_constraints(factors, x)).solve(
        cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10
    )
    return x.value


@pytest.mark.parametrize("dual", [False, True])
def test_against_cvxpy(dual, rng):
    factors = [k.dual if dual else k for k in FACTORS]
    cone = cones.Product(*factors).frozen()
    s, weights = rng.standard_normal((6, cone.dim)), 10 ** rng.uniform(-1, 1, (6, cone.dim))
    nearest = cone.project(s, weights=weights)
    assert_close(
        nearest,
        np.array([optimum(factors, *a) for a in zip(weights, s, strict=True)]),
        2e-4,
    )
    assert cone.contains(nearest).all()


def test_members_and_masks_keep_their_bits(rng):
    s, weights = np.array([[5.1, 7.3, 3, 4], [0, np.inf, 3, 4]]), rng.uniform(1e20, 1e21, 4)
    cone = cones.ExtendedSecondOrder(2, 2)
    nearest = cone.project(s, weights=weights)
    assert (nearest[0] == s[0]).all() and nearest[1, 1] == np.inf
    assert np.isfinite(
        jax.grad(lambda m: cone.project(s, weights=m)[:, 2].sum())(weights)
    ).all()


class Ray(cones.Cone):
    dim = 2

    def project(self, s, weights=None):
        weights = jnp.ones(2) if weights is None else weights
        return jnp.full(2, jnp.maximum(weights @ s / weights.sum(), 0))


def test_a_users_cone_may_offer_one():
    assert_close(Ray().project([[4.0, 0]], weights=[3, 1]), 3)
    assert_close(
        cones.Product(Ray().dual).project([-4.0, 0], weights=[3, 1]), np.array([-3, 3])
    )


def test_what_has_none_says_so_and_bad_weights():
    class Plain(cones.SecondOrder):
        def project(self, s):
            return s

    for cone in (cones.MonotoneExtendedSecondOrder(1, 1), Plain(2)):
        for each in (cone, cones.Product(cone.dual)):
            with pytest.raises(TypeError, match=f"{type(cone).__name__} has no weighted"):
                each.project(np.ones(2), weights=1.0)
    weights = np.array([[1, 0], [1, np.inf], [3, 1]])
    for cone in (cones.SecondOrder(2), cones.Nonnegative(2)):
        with pytest.raises(ValueError, match="weights holds 0"):
            cone.project(np.ones(2), weights=weights)
        traced = jax.jit(lambda m, k=cone: k.project(np.ones(2), weights=m))(weights)
        assert np.isnan(traced).any(axis=1).tolist() == [True, True, False]


def settle(optimizer, weights, target, steps=6000):
    def step(carry, _):
        params, state = carry
        updates, state = optimizer.update(
            {"s": weights * (params["s"] - target)}, state, params
        )
        return (optax.apply_updates(params, updates), state), None

    params = {"s": jnp.zeros_like(target)}
    return jax.lax.scan(step, (params, optimizer.init(params)), length=steps)[0][0]["s"]


RATE = optax.cosine_decay_schedule(0.05, 6000)
WEIGHTS, TARGET = np.array([10, 1, 0.1, 5, 0.2, 1]), np.array([0, -1, 2, 3, -2, 1.0])
CONE = cones.ExtendedSecondOrder(3, 3)


@pytest.mark.usefixtures("standard_promotion", "optimized")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.loops
def test_adam_ends_at_the_optimum(dtype):
    found = settle(
        projected_adam({"s": CONE}, RATE), WEIGHTS.astype(dtype), TARGET.astype(dtype)
    )
    assert found.dtype == dtype and CONE.contains(found)
    assert_close(found, optimum([CONE], WEIGHTS, TARGET), 2e-3)


@pytest.mark.usefixtures("standard_promotion", "optimized")
@pytest.mark.loops
def test_adam_where_gradients_are_zero():
    """Nothing holds the first entry back, so it must rise with the norm."""
    weights = np.float32([0, 1, 1, 5, 0, 1])
    found = settle(projected_adam(CONE, RATE, nesterov=True), weights, np.float32(TARGET))
    expected = optimum([CONE], np.float64(weights), TARGET)
    assert CONE.contains(found)
    assert_close(found[weights > 0], expected[weights > 0], 2e-3)
    still = settle(projected_adam(CONE, 0.1), 0 * weights, np.float32(TARGET), 3)
    assert not still.any()


@pytest.mark.usefixtures("standard_promotion", "optimized")
@pytest.mark.loops
def test_the_manuals_recipe_for_rmsprop():
    names = {"optax": optax, "jnp": jnp, "keep_params_in": keep_params_in}
    inner = manual_function("optimizer-reference.md", "projected_rmsprop", **names)(
        CONE, RATE
    )
    optimizer = optax.GradientTransformation(
        lambda params: inner.init(params["s"]),
        lambda g, state, params: (lambda u, state: ({"s": u}, state))(
            *inner.update(g["s"], state, params["s"])
        ),
    )
    assert_close(settle(optimizer, WEIGHTS, TARGET), optimum([CONE], WEIGHTS, TARGET), 2e-3)


@pytest.mark.parametrize(
    ("cone", "s", "options"),
    [
        (
            cones.ExtendedSecondOrder(2, 2),
            [0, 7, 3, 4],
            {"weights": 1e15, "smoothing": 0.1},
        ),
        (cones.SecondOrder(3), [0, 1, 1], {"weights": [1, 1e-15, 1e15]}),
    ],
)
def test_extreme_weights_are_refused_or_right(cone, s, options):
    with pytest.raises(ValueError, match="too far for float32.*project in float64"):
        cone.project(np.float32(s), **options)
    expected = [np.hypot(2.5, 0.1), 7, 1.5, 2] if cone.p == 2 else [1, 0, 1]
    assert_close(cone.project(np.float64(s), **options), np.array(expected), 1e-3)


@pytest.mark.parametrize("smoothing", [None, 0.1])
@pytest.mark.loops
def test_concrete_weights_never_give_nan(smoothing, rng):
    curved = cones.ExtendedSecondOrder(2, 2, [1e3, 1e-2], scales=[30.0, 1e-3])
    cone, refusals = cones.Product(curved, cones.Nonnegative(1), curved.dual), 0
    for _ in range(300):
        s, reach = np.float32(rng.standard_normal(9)), rng.uniform(5, 25)
        weights = np.float32(10 ** rng.uniform(-reach, reach, 9))
        try:
            assert np.isfinite(cone.project(s, weights=weights, smoothing=smoothing)).all()
        except ValueError:
            refusals += 1
    assert 30 < refusals < 270


@pytest.mark.usefixtures("standard_promotion")
@pytest.mark.parametrize(
    ("kind", "gradient", "eps", "expected"),
    [
        ("float16", [256, 1], 1e-4, [2, 0.9]),
        ("float32", [3e38, -1], 1e-8, [2, 1.1]),
        ("float32", [0, 1], 1e-30, [2, 0.9]),
        ("float32", [0, 0], 1e-30, [2, 1]),
    ],
)
def test_adam_is_finite_where_optaxs_is(kind, gradient, eps, expected):
    optimizer, s = (
        projected_adam(cones.SecondOrder(2), 0.1, eps=eps),
        np.array([2, 1], kind),
    )
    updates, _ = optimizer.update(jnp.array(gradient, kind), optimizer.init(s), s)
    assert_close(np.float64(optax.apply_updates(s, updates)), np.array(expected), 1e-3)


@pytest.mark.usefixtures("standard_promotion")
@pytest.mark.parametrize(("gradient", "expected"), [([0, -1], 1.1), ([3e38, -1], 1)])
def test_an_entry_with_no_gradient_yields_and_an_overflowing_one_does_not(
    gradient, expected
):
    optimizer, s = projected_adam(cones.SecondOrder(2), 0.1, eps=1e-30), np.ones(2, "f4")
    updates, _ = optimizer.update(jnp.array(gradient, "f4"), optimizer.init(s), s)
    assert_close(optax.apply_updates(s, updates), np.full(2, expected), 1e-4)


@pytest.mark.usefixtures("standard_promotion")
@pytest.mark.parametrize("options", [{}, {"axis": 0}])
def test_injected_hyperparameters_and_extra_arguments(options, rng):
    s, gradient = np.float32(rng.standard_normal((2, 3, 3)))
    for make, given in (projected_adam, {"learning_rate": 0.1}), (keep_params_in, {}):
        given |= {"cone": cones.SecondOrder(3), **options}
        steps = [
            jax.jit(each.update)(gradient, each.init(s), s, value=1.0)[0]
            for each in (make(**given), optax.inject_hyperparams(make)(**given))
        ]
        assert_close(*steps, 1e-5)
