"""`CvxpyLayer`, against CVXPY's own solves."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from reference import assert_close

from esoc_jax.solvers import Status

cp = pytest.importorskip("cvxpy")

from problems.models import MODELS, draw, nonnegative_least_squares  # noqa: E402

from esoc_jax.cvxpy import CvxpyLayer  # noqa: E402

pytestmark = [
    pytest.mark.filterwarnings("ignore:The problem has an expression with dimension"),
    pytest.mark.filterwarnings("ignore:Reading from a sparse CVXPY:RuntimeWarning"),
]


def solved_by_cvxpy(problem, parameters, variables, values):
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = value
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    found = [a.value.toarray() if sp.issparse(a.value) else a.value for a in variables]
    return [
        np.reshape(a, v.shape) for a, v in zip(found, variables, strict=True)
    ], problem.value


@pytest.mark.parametrize("model", MODELS)
def test_values_and_derivatives(model, rng):
    problem, parameters, variables = model()
    layer = CvxpyLayer(problem, parameters, variables)
    at, towards = ([draw(each, rng) for each in parameters] for _ in range(2))

    def solve(*values):
        found, solution = layer.solve(*values)
        return found, solution.objective

    def along(t):
        return solve(*(a + t * (b - a) for a, b in zip(at, towards, strict=True)))

    with_slope = jax.jit(lambda t: jax.jvp(along, (t,), (1.0,)))
    (found, slope), (after, _), (before, _) = map(with_slope, (0.0, 1e-6, -1e-6))
    assert [a.shape for a in found[0]] == [a.shape for a in variables]
    assert_close(found, solved_by_cvxpy(problem, parameters, variables, at), 1e-5)
    assert_close(slope, jax.tree.map(lambda a, b: (a - b) / 2e-6, after, before), 1e-6)


def interval():
    """The nearest point to a target, from 0 up to a bound."""
    x, target, most = cp.Variable(nonneg=True), cp.Parameter(), cp.Parameter()
    problem = cp.Problem(cp.Minimize((x - target) ** 2), [x <= most])
    return problem, [target, most], [x]


def test_a_failed_member_is_nan_and_spoils_no_gradient(dtype):
    layer, most = CvxpyLayer(*interval()), np.array([5, -1, 1, np.nan, np.inf], dtype)

    def loss(target, most):
        (x,), solution = layer(target, most), layer.solve(target, most)[1]
        return (x**2).sum(), (x, solution)

    gradients, (x, solution) = jax.grad(loss, (0, 1), has_aux=True)(dtype.type(2), most)
    assert x.dtype == dtype
    np.testing.assert_allclose(x, [2, np.nan, 1, np.nan, 2], 1e-6)
    assert solution.status[1] == Status.INFEASIBLE and solution.objective[1] == np.inf
    assert_close(gradients, (8, np.array([0, 0, 2, 0, 0])), 1e-5)


def test_batch_axes_vmap_and_second_derivatives(rng):
    layer = pickle.loads(pickle.dumps(CvxpyLayer(*nonnegative_least_squares(2))))
    A, b = rng.uniform(1, 2, (4, 2)) + 3 * np.eye(4, 2), rng.uniform(1, 2, (2, 3, 4))
    (x,) = jax.vmap(layer, (None, 0))(A, b)
    assert_close(x, b @ np.linalg.pinv(A).T, 1e-9)

    def curvature(solve):
        return jax.jit(jax.hessian(lambda A: jnp.sum(solve(A) ** 2)))(A)

    expected = curvature(lambda A: jnp.linalg.solve(A.T @ A, A.T @ b[0, 0]))
    assert_close(curvature(lambda A: layer(A, b[0, 0])[0]), expected, 1e-9)


def test_smoothing_and_penalties():
    problem, *rest = interval()
    layer, (rule,) = (
        CvxpyLayer(problem, *rest, solver_args={"penalty": 2.0}),
        problem.constraints,
    )
    assert_close(layer(3.0, -1.0), 2)
    assert_close(layer(0.0, -1.0), 0)  # the attribute stays hard
    assert_close(jax.grad(lambda rho: layer(3.0, -1.0, penalty={rule: rho})[0])(1.0), -0.5)
    (x,) = layer(3.0, 1.0, penalty=None, smoothing=0.5)
    assert_close(2 * (x - 3), 0.25 / x - 0.25 / (1 - x), 1e-9)


def test_a_penalty_for_each_entry_of_a_matrix():
    X = cp.Variable((2, 3))
    rule, rho = X <= 0, np.array([[1, 2, 3], [4, np.inf, 6]])
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(X - 9) / 2), [rule]), [], [X])
    assert_close(layer(penalty={rule: rho}), np.maximum(9 - rho, 0), 1e-9)


def test_warm_starts_and_the_arguments_of_cvxpylayers():
    layer = CvxpyLayer(*interval(), "DIFFCP", solver_args={"eps": 1e-12, "max_iters": 1})
    targets = np.array([0.5, 2])
    _, cold = layer.solve(targets, 1.0, warm_start=True)
    for start in (cold, True):
        _, warm = layer.solve(targets, 1.0, warm_start=start)
        assert warm.success.all() and (warm.steps < cold.steps).all()
    with pytest.warns(UserWarning, match="smothing"):
        layer(targets, 1.0, solver_args={"smothing": 1.0})


def test_arguments_that_are_refused():
    problem, parameters, variables = interval()
    with pytest.raises(ValueError, match="gp is true"):
        CvxpyLayer(problem, parameters, variables, gp=True)
    with pytest.raises(ValueError, match="variables is a Variable"):
        CvxpyLayer(problem, parameters, variables[0])
    layer = CvxpyLayer(problem, parameters, variables)
    with pytest.raises(TypeError, match="smothing is not an option"):
        layer(0.5, 1.0, smothing=1.0)
    with pytest.raises(ValueError, match=r"penalty has shape \(7,\)"):
        layer(0.5, 1.0, penalty={problem.constraints[0]: np.ones(7)})


X, Y, THETA = cp.Variable(2), cp.Variable((2, 2), PSD=True), cp.Parameter(2)


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (cp.log_sum_exp(X - THETA), "exponential cone"),
        (cp.sum(cp.power(X - THETA, 1.7, approx=False)), "power cone"),
        (cp.trace(Y) + THETA @ X, "semidefinite cone"),
        (THETA @ X + cp.Variable(integer=True), "integer"),
        (THETA[0] * THETA[1] * X[0], "not DPP"),
        (-cp.norm(X - THETA), "not DCP"),
        (cp.norm(X - THETA + cp.Variable(complex=True)), "complex"),
        (cp.norm(X), "parameters does not match"),
        (cp.norm(cp.Variable(2) - THETA), r"variables\[0\]"),
    ],
)
def test_models_that_are_refused(cost, message):
    with pytest.raises(ValueError, match=message):
        CvxpyLayer(cp.Problem(cp.Minimize(cost)), [THETA], [X])


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([np.ones((4, 2))], {}, "was given 1 values"),
        ([np.ones((2, 4)), np.ones(4)], {}, r"params\[0\] has shape \(2, 4\)"),
        ([np.ones((4, 2)), np.ones((1, 1, 4))], {}, r"params\[1\] has shape"),
        ([np.ones((3, 4, 2)), np.ones((5, 4))], {}, r"lengths \[3, 5\]"),
        ([np.ones((4, 2)), np.ones(4)], {"smoothing": 0.0}, "smoothing holds 0"),
        ([np.ones((4, 2)), np.ones(4)], {"penalty": -1.0}, "penalty holds -1"),
        ([np.ones((4, 2)), np.ones(4)], {"penalty": {X >= 0: 1.0}}, "has a key"),
    ],
)
def test_calls_that_are_refused(values, options, message):
    with pytest.raises(ValueError, match=message):
        CvxpyLayer(*nonnegative_least_squares(2))(*values, **options)
