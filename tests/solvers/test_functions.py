"""Users' functions with derivative rules of their own, or with none."""

from functools import partial

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from jax.experimental.ode import odeint
from reference import assert_close

from esoc_jax.cones import Nonnegative
from esoc_jax.solvers import solve_complementarity, solve_conic

TARGET = np.array([2.0, -1.0])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def tangent_scaled(k, a):
    return a


tangent_scaled.defjvp(lambda k, a, da: (tangent_scaled(k, *a), k * da[0]))


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def cotangent_scaled(k, a):
    return a


cotangent_scaled.defvjp(lambda k, a: (a, None), lambda k, _, ct: (k * ct,))


def solved(fn, args, **options):
    return solve_complementarity(fn, Nonnegative(2), np.zeros(2), args, **options).x


@pytest.mark.costly.with_args(tangent_scaled)
@pytest.mark.parametrize("scaled", [tangent_scaled, cotangent_scaled])
def test_a_rule_is_read_again(scaled):
    def gradient(of_x, of_args):
        def fn(x, c):
            return scaled(of_x, x) - scaled(of_args, c)

        return jax.grad(lambda c: solved(fn, c)[0])(TARGET)[0]

    assert_close(
        [gradient(1, 1), gradient(1, 0.25), gradient(1.25, 1)], [1, 0.25, 0.8], 1e-9
    )


def test_a_rule_of_second_order_is_read_again():
    def curvature(k):
        square = jax.custom_jvp(lambda c: c * c)
        square.defjvp(lambda c, dc: (square(*c), 2 * tangent_scaled(k, *c) * dc[0]))
        return jax.grad(jax.grad(lambda c: solved(lambda x, c: x - square(c), c)[0]))(3.0)

    assert_close([curvature(1), curvature(0.25)], [2, 0.5], 1e-9)


@pytest.mark.costly
def test_an_operators_rule_is_read_again():
    def gradient(k):
        def first(d):
            same = jax.ShapeDtypeStruct((2,), float)
            P = lx.FunctionLinearOperator(lambda x: tangent_scaled(k, d) * x, same)
            return solve_conic(P, -TARGET, -np.eye(2), np.zeros(2), Nonnegative(2)).x[0]

        return jax.grad(first)(1.0)

    assert_close([gradient(1), gradient(0.25)], [-2, -0.5], 1e-9)


@pytest.mark.costly
@pytest.mark.parametrize(
    "method", ["newton", pytest.param("picard", marks=pytest.mark.exhaustive)]
)
@pytest.mark.usefixtures("standard_promotion")
def test_odeint(method):
    """The flow takes x to x exp(-rate), so the solution is target exp(rate)."""

    def fn(x, args):
        rate, target = args
        return odeint(lambda x, _: -rate * x, x, jnp.array([0.0, 1]))[1] - target

    def loss(rate, targets):
        return jax.vmap(lambda c: solved(fn, (rate, c), method=method))(targets).sum()

    targets = np.array([TARGET, [np.nan, 1]])
    value, (d_rate, d_targets) = jax.jit(jax.value_and_grad(loss, (0, 1)))(0.5, targets)
    growth = np.exp(0.5)
    assert_close((value, d_rate), (2 * growth, 2 * growth), 1e-6)
    assert_close(d_targets, np.array([[growth, 0], [0, 0]]), 1e-6)


def test_reverse_mode_twice():
    def first(a):
        return solved(lambda x, a: a * cotangent_scaled(1, x) - TARGET, a)[0]

    assert_close(jax.jit(jax.grad(jax.grad(first)))(2.0), 0.5, 1e-9)


def test_a_callback_with_no_derivative():
    def fn(x, c):
        return jax.pure_callback(np.subtract, jax.ShapeDtypeStruct(x.shape, x.dtype), x, c)

    assert_close(solved(fn, TARGET, method="picard"), np.array([2, 0]), 1e-9)
    with pytest.raises(TypeError, match="no derivative in x, which method='newton' needs"):
        solved(fn, TARGET)
    with pytest.raises(TypeError, match="which a derivative of the solution needs"):
        jax.grad(lambda c: solved(fn, c, method="picard")[0])(TARGET)
