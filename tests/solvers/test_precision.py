"""The solvers at JAX's default precision of matrix products: on a GPU, 10 bits."""

import re

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from emulator.stand_in import rounded_products
from problems.conic import as_operator, seeded_problem
from problems.meshes import SOLVERS, gradient_of
from reference import assert_close, mixed_points

from esoc_jax.cones import Nonnegative
from esoc_jax.solvers import solve_complementarity, solve_conic

POINT = mixed_points(np.random.default_rng(0), 8, 3, 2, np.float32)
MATRIX = np.float32(np.random.default_rng(0).uniform(-0.3, 0.3, (3, 3)) + np.eye(3))


@jax.custom_jvp
def with_a_rule(x):
    return MATRIX @ x


with_a_rule.defjvp(lambda x, dx: (with_a_rule(*x), MATRIX @ dx[0]))
FUNCTIONS = {
    "plain": lambda x: MATRIX @ x,
    "asked to be quick": lambda x: jnp.dot(MATRIX, x, precision="bfloat16"),
    "compiled": jax.jit(lambda x: MATRIX @ x),
    "in a scan": lambda x: jax.lax.scan(lambda a, m: (m @ a, None), x, MATRIX[None])[0],
    "in a cond": lambda x: jax.lax.cond(
        jnp.array(True), jax.checkpoint(lambda x: MATRIX @ x), jnp.negative, x
    ),
    "convolution": lambda x: jnp.convolve(x, np.float32([0.1, 1, 0.1]), "same"),
    "with a rule": with_a_rule,
}


def assert_every_product_is_exact(function, *arguments):
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*f32>", text)
    assert [each for each in products if each.count("HIGHEST") != 2] == []
    return len(products)


@pytest.mark.usefixtures("on_cpu")
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_that_was_traced_before(name):
    operator = lx.FunctionLinearOperator(FUNCTIONS[name], jax.ShapeDtypeStruct((3,), "f4"))

    def first(c):
        return solve_complementarity(
            lambda x, c: operator.mv(x) - c, Nonnegative(3), 0 * c, c
        ).x[0]

    assert assert_every_product_is_exact(jax.value_and_grad(first), np.ones(3, "f4"))


@pytest.mark.costly("solve_conic, relaxed", "CvxpyLayer")
@pytest.mark.usefixtures("on_cpu")
@pytest.mark.parametrize(
    "name", [a for a in SOLVERS if not re.search("clarabel|newton", a)]
)
def test_the_solvers_own_products(name):
    assert assert_every_product_is_exact(gradient_of(SOLVERS[name]), *POINT)


def test_operators_where_products_are_rounded():
    problem, _, _, optimum = seeded_problem(20)
    P, c, A, b, cone = problem.arguments("float32")
    with rounded_products():
        rounded = jax.jit(lambda x: A @ x)(c)
        found = solve_conic(as_operator(P), c, as_operator(A), b, cone, max_steps=3000)
    assert np.abs(rounded - A @ c).max() > 1e-5 * np.abs(A @ c).max()
    assert found.success
    assert_close(found.objective / optimum, 1, 1e-5)
