"""A layer means what `problem.solve()` means, for the values that it is given."""

import gc
import tracemalloc
import weakref
from contextlib import suppress

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from reference import assert_close

from esoc_jax.solvers import Status

cp = pytest.importorskip("cvxpy")

from cvxpy_layer.random_models import random_model  # noqa: E402
from problems.models import draw  # noqa: E402

from esoc_jax.cvxpy import CvxpyLayer  # noqa: E402

pytestmark = pytest.mark.filterwarnings(
    "ignore::Warning:cvxpy", "ignore:(?s).*(CVXPY|NonPos|dimension|inaccurate)"
)


def by_cvxpy(problem, variables, values):
    """The variables and the objective, or None. CVXPY takes the values as constants."""
    for parameter, value in zip(problem.parameters(), values, strict=True):
        parameter.value = value
    for tolerance in 1e-12, 1e-11, 1e-10, 1e-9:  # the tightest that Clarabel can meet
        anew = cp.Problem(problem.objective, problem.constraints)
        tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], tolerance)
        with suppress(cp.SolverError):
            anew.solve(cp.CLARABEL, ignore_dpp=True, **tight)
        if anew.status == cp.INFEASIBLE:
            return None
        if anew.status == cp.OPTIMAL:
            break
    return np.hstack([*(each.value for each in variables), problem.objective.value])


def check_random_model(seed, at_zero=False):
    problem, parameters, variables = random_model(seed)
    layer = CvxpyLayer(problem, parameters, variables)
    rng = np.random.default_rng([seed, 1])
    at, towards = ([draw(each, rng) for each in parameters] for _ in range(2))
    if at_zero:
        has_sign = [each.is_nonneg() or each.is_nonpos() for each in parameters]
        at = [0 * a if signed else a for a, signed in zip(at, has_sign, strict=True)]

    def along(t):
        return [a + t * (b - a) for a, b in zip(at, towards, strict=True)]

    def solve(t):
        found, solution = layer.solve(*along(t))
        return jnp.hstack([*found, solution.objective]), solution.status

    with_slope = jax.jit(lambda t: jax.jvp(solve, (t,), (1.0,), has_aux=True))
    (found, slope, status), expected = with_slope(0.0), by_cvxpy(problem, variables, at)
    assert status == (Status.INFEASIBLE if expected is None else Status.SOLVED)
    if expected is None:
        return
    assert_close(found, expected, 2e-5)
    near, far = (jax.jit(solve)(t)[0] for t in (1e-5, 2e-5))
    assert_close(slope, (4 * near - far - 3 * jax.jit(solve)(0.0)[0]) / 2e-5, 1e-4)
    # CVXPY's digits are too few for a step that short, so this holds the path itself to it.
    assert_close(jax.jit(solve)(0.01)[0], by_cvxpy(problem, variables, along(0.01)), 2e-5)


@pytest.mark.parametrize(
    "seed",
    [*range(8), *(pytest.param(i, marks=pytest.mark.exhaustive) for i in range(8, 300))],
)
def test_random_models(seed):
    check_random_model(seed)


@pytest.mark.parametrize(
    "seed",
    [*range(4), *(pytest.param(i, marks=pytest.mark.exhaustive) for i in range(4, 100))],
)
def test_random_models_at_weights_of_zero(seed):
    check_random_model(seed, at_zero=True)


def layer_of(cost, constraints, parameters, variables):
    return CvxpyLayer(cp.Problem(cp.Minimize(cost), constraints), parameters, variables)


def test_a_matrix_that_cvxpy_would_fix_is_refused():
    x, Q = cp.Variable(1), cp.Parameter((1, 1), PSD=True, value=np.eye(1))
    with pytest.raises(ValueError, match=r"term of the objective.*sum_squares\(R @ x\)"):
        layer_of(cp.pos(cp.quad_form(x, Q)) - 2 * x[0], [], [Q], [x])
    s, t, k = cp.Variable(nonneg=True), cp.Variable(), cp.Parameter(value=1.0)
    with pytest.raises(ValueError, match="CVXPY fixes the parameters"):
        layer_of(cp.perspective(cp.square(t - k), s) + k * s, [], [k], [t])


def test_a_quadratic_form_around_a_parameter():
    x, r = cp.Variable(2), cp.Parameter(2)
    layer = layer_of(cp.quad_form(x - r, np.array([[2, 1], [1, 3]])), [x[0] == 0], [r], [x])
    assert_close(layer(np.array([3.0, 1])), np.array([0, 2]), 1e-9)


@pytest.mark.parametrize("preset", [None, 1.0])
def test_the_square_of_a_parameter(preset):
    x, k = cp.Variable(), cp.Parameter(value=preset)
    layer = layer_of(x**2 - 2 * k * x + k**2, [], [k], [x])
    assert_close(
        jax.value_and_grad(lambda k: layer.solve(k)[1].objective)(3.0), (0, 0), 1e-9
    )


@pytest.mark.parametrize("where", ["cost", "square", "constraint"])
def test_a_weight_of_zero_has_its_derivative_from_above(where, dtype):
    x, weight = cp.Variable(), cp.Parameter(nonneg=True)
    cost, rules, expected = {
        "cost": ((x - 1) ** 2 + weight * cp.abs(x), [], (-0.5, 1)),
        "square": ((x - 1) ** 2 + weight * cp.pos(x) ** 2, [], (-1, 1)),
        "constraint": ((x - 2) ** 2, [weight * cp.abs(x) + x <= 1], (-1, 2)),
    }[where]
    layer = layer_of(cost, rules, [weight], [x])

    def solve(weight):
        (x,), solution = layer.solve(weight)
        return x, solution.objective

    slopes = jax.vmap(jax.jacrev(solve))(np.array([0, 1e-4], dtype))
    assert_close(slopes, [np.full(2, each) for each in expected], 1e-3)


@pytest.mark.parametrize(
    ("attributes", "bad", "words", "status"),
    [
        ({"nonneg": True}, [[1, -0.5], [0, 1]], "holds -0.5", Status.NON_FINITE_INPUT),
        ({"bounds": [0, 1]}, [[1, 2], [0, 1]], "holds 2", Status.NON_FINITE_INPUT),
        ({"diag": True}, [[1, 2], [0, 1]], "outside its pattern", Status.NON_FINITE_INPUT),
        ({"integer": True}, [[1, 0.5], [0, 1]], "whole number", Status.NON_FINITE_INPUT),
        ({"PSD": True}, [[1, 2], [2, 1]], "not semidefinite", Status.NOT_CONVEX),
    ],
)
def test_a_value_that_breaks_an_attribute(attributes, bad, words, status):
    X, M = cp.Variable((2, 2)), cp.Parameter((2, 2), **attributes)
    layer = layer_of(cp.sum_squares(X - M), [], [M], [X])
    batch = np.float64([np.eye(2), bad])
    for call in (lambda: layer(batch), jax.jit(lambda: layer(batch[1]))):
        with pytest.raises(ValueError, match=rf"params\[0\].*{words}"):
            call()
    (found,), solution = jax.jit(layer.solve)(batch)
    assert solution.status.tolist() == [Status.SOLVED, status]
    assert_close(found, np.array([np.eye(2), np.zeros((2, 2))]), 1e-9)


def test_a_sign_may_be_missed_by_a_rounding():
    y, m = cp.Variable(), cp.Parameter(nonneg=True)
    layer = layer_of(-y, [m * cp.abs(y) + y <= 1, y <= 5], [m], [y])
    assert_close(layer(-1e-12), 1, 1e-9)


@pytest.mark.parametrize("shape", [(2, 2), (3, 2, 2)])
def test_the_symmetric_part_counts(shape, rng):
    X, S, value = cp.Variable(shape), cp.Parameter(shape, symmetric=True), rng.random(shape)
    layer = layer_of(cp.sum_squares(X - S), [], [S], [X])
    assert_close(layer(value), (value + value.mT) / 2, 1e-9)


def test_masking_by_success_leaves_finite_gradients():
    x, b = cp.Variable(), cp.Parameter()
    layer = layer_of(x**2, [x >= b, x <= 1], [b], [x])

    def loss(gain, b):
        (x,), solution = layer.solve(b)
        return jnp.where(solution.success, (gain * x) ** 2, 0).sum()

    assert_close(
        jax.grad(loss, (0, 1))(1.0, np.array([0.5, 2])), (0.5, np.array([1, 0])), 1e-9
    )


def test_a_constraint_that_is_listed_twice_is_soft():
    x = cp.Variable()
    rule = x <= 0
    layer = layer_of((x - 3) ** 2, [rule, rule], [], [x])
    assert_close([layer(penalty=each) for each in (2.0, {rule: 2.0})], [2, 2], 1e-9)


def test_memory_follows_the_nonzeros(rng):
    n = 60_000
    x, p, weights = cp.Variable(n), cp.Parameter(n), cp.Parameter(n, nonneg=True)
    cost = cp.sum_squares(x) - p @ x + weights @ cp.square(x)
    tracemalloc.start()
    layer = layer_of(cost, [], [p, weights], [x])
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 2000 * n
    assert_close(layer(target := rng.random(n), np.ones(n)), target / 4, 1e-6)


@pytest.mark.parametrize("wrap", [sp.csr_array, sp.coo_matrix, BCOO.fromdense])
def test_a_sparse_value(wrap):
    X, M = cp.Variable((2, 3)), cp.Parameter((2, 3), sparsity=([1, 0, 0], [0, 2, 1]))
    layer = layer_of(cp.sum_squares(X - M), [], [M], [X])
    value = np.array([[0, 0, 2.0], [3, 0, 0]])
    assert_close(layer(wrap(value)), value, 1e-9)
    with pytest.raises(ValueError, match="outside its pattern"):
        layer(wrap(value + np.eye(2, 3)))


def test_the_gradient_in_a_sparse_value():
    x, M = cp.Variable(2), cp.Parameter((2, 2), diag=True)
    layer = layer_of(cp.sum_squares(x - M @ np.array([1, 5])), [], [M], [x])
    indices = jnp.array([[1, 1], [0, 0]])
    gradient = jax.grad(lambda data: layer(BCOO((data, indices), shape=(2, 2)))[0].sum())
    assert_close(gradient(jnp.ones(2)), np.array([5, 1]), 1e-9)


def test_a_callback_the_dual_of_nonpos_and_an_empty_variable():
    x, empty, k = cp.Variable(2), cp.Variable(0), cp.CallbackParam(lambda: 7.0)
    rule = cp.NonPos(x - np.array([1, 9]))
    cost = cp.sum_squares(x - k) + cp.sum(empty)
    layer = layer_of(cost, [rule, empty >= 0], [k], [x, empty, *rule.dual_variables])
    assert_close(layer(3.0), [np.array([1, 3]), np.zeros(0), np.array([4, 0])], 1e-9)


def test_a_dropped_layer_is_freed():
    x, target = cp.Variable(3), cp.Parameter(3)
    layer = layer_of(cp.sum_squares(x - target), [x >= 0], [target], [x])
    jax.grad(lambda a, layer=layer: layer(a)[0].sum())(np.ones(3))
    backend = jax.devices()[0].client
    form, programs = weakref.ref(layer._form), len(backend.live_executables())
    del layer
    gc.collect()
    assert form() is None and len(backend.live_executables()) < programs


def test_many_parameters_share_their_operations():
    def operations(count):
        x, weights = cp.Variable(count), [cp.Parameter(nonneg=True) for _ in range(count)]
        cost = cp.sum_squares(x - cp.hstack(weights))
        layer = layer_of(cost, [], weights, [x])
        gradient = jax.jit(jax.grad(lambda each: layer(*each)[0].sum()))
        text = gradient.lower([1.0] * count).as_text()
        return [
            text.count(f"stablehlo.{name}") for name in ("gather", "scatter", "compare")
        ]

    assert operations(40) == operations(80)
