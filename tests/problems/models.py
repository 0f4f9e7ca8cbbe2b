"""CVXPY models of different kinds. Each gives its problem, parameters and variables."""

import cvxpy as cp
import numpy as np


def _fixed(*shape):
    return np.random.default_rng(1).standard_normal(shape)


def nonnegative_least_squares(n=4):
    x, A, b = cp.Variable(n, nonneg=True), cp.Parameter((2 * n, n)), cp.Parameter(2 * n)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b))), [A, b], [x]


def lasso(n=5):
    x, b, weight = cp.Variable(n), cp.Parameter(2 * n), cp.Parameter(nonneg=True)
    cost = cp.sum_squares(_fixed(2 * n, n) @ x - b) + weight * cp.norm1(x)
    return cp.Problem(cp.Minimize(cost)), [weight, b], [x]


def portfolio(n=6):
    w, returns, root = cp.Variable(n), cp.Parameter(n), cp.Parameter((n, n))
    rules = [cp.sum(w) == 1, w >= 0, cp.norm(root @ w) <= 0.6 * n**0.5]
    return cp.Problem(cp.Maximize(returns @ w + 3), rules), [root, returns], [w]


def quadratic_program(n=4):
    x, P, c = cp.Variable(n), cp.Parameter((n, n), PSD=True), cp.Parameter(n)
    G, h = cp.Parameter((n + 1, n)), cp.Parameter(n + 1, nonneg=True)
    cost = cp.quad_form(x, P) / 2 + c @ x
    return cp.Problem(cp.Minimize(cost), [G @ x <= h]), [P, c, G, h], [x]


def transport(n=3):
    plan, costs = cp.Variable((n, n + 1), nonneg=True), cp.Parameter((n, n + 1))
    supply = cp.Parameter(n, nonneg=True)
    rules = [plan.sum(axis=1) == supply, plan.sum(axis=0) <= 1.7]
    return cp.Problem(cp.Minimize(cp.vdot(costs, plan)), rules), [costs, supply], [plan]


def symmetric_fit(n=3):
    X, target = cp.Variable((n, n), symmetric=True), cp.Parameter((n, n))
    rules = [cp.trace(X) == 1, X >= -0.2]
    return cp.Problem(cp.Minimize(cp.sum_squares(X - target)), rules), [target], [X]


def bounded(n=4):
    low, target = cp.Parameter(n, nonpos=True), cp.Parameter(n)
    x = cp.Variable(n, bounds=[low, 0.3])
    y = cp.Variable(n, bounds=[np.append(-np.inf, np.zeros(n - 1)), np.inf])
    cost = cp.sum_squares(x - 2 * target) + cp.sum_squares(y + target - x)
    return cp.Problem(cp.Minimize(cost)), [target, low], [y, x]


def structured(n=3):
    D, X = cp.Variable((n, n), diag=True), cp.Variable((n, n), sparsity=([0, 2], [1, 0]))
    S, W = cp.Parameter((n, n), symmetric=True), cp.Parameter((n, n), diag=True)
    cost = cp.sum_squares(D + X - S @ _fixed(n, n) - W)
    return cp.Problem(cp.Minimize(cost)), [S, W], [X, D]


def control(horizon=5):
    x, u, start = cp.Variable((4, horizon + 1)), cp.Variable((2, horizon)), cp.Parameter(4)
    drift, push = np.eye(4) + 0.2 * np.eye(4, k=2), 0.2 * np.eye(4, 2, -2)
    rules = [x[:, 0] == start, x[:, 1:] == drift @ x[:, :-1] + push @ u]
    cost = cp.sum_squares(x) + 0.1 * cp.sum_squares(u)
    rules.append(cp.norm(u, axis=0) <= 1)
    return cp.Problem(cp.Minimize(cost), rules), [start], [u, x]


def support_vector_machine(n=3):
    w, offset, samples = cp.Variable(n), cp.Variable(), cp.Parameter((4 * n, n))
    labels = np.resize([1, -1], 4 * n)
    losses = cp.pos(1 - cp.multiply(labels, samples @ w + offset))
    cost = cp.sum(losses) + cp.sum_squares(w) + offset**2
    return cp.Problem(cp.Minimize(cost)), [samples], [w, offset]


def huber_regression(n=3):
    x, b = cp.Variable(n), cp.Parameter(3 * n)
    cost = cp.sum(cp.huber(_fixed(3 * n, n) @ x - b, 0.5)) + cp.norm(x, "inf")
    return cp.Problem(cp.Minimize(cost)), [b], [x]


def allocation(n=3):
    x, prices = cp.Variable(n), cp.Parameter(n, nonneg=True)
    return cp.Problem(cp.Maximize(cp.geo_mean(x)), [prices @ x <= 1]), [prices], [x]


def multipliers(n=3):
    X, t, target = cp.Variable((2, n)), cp.Variable(2), cp.Parameter((2, n))
    rules = [cp.SOC(t, X, axis=1), X <= 0.1, cp.sum(t) == 0.5]
    cost = cp.sum_squares(X - target) + cp.sum_squares(t)
    duals = [each for rule in rules for each in rule.dual_variables]
    return cp.Problem(cp.Maximize(-cost), rules), [target], duals


def three_axes(n=2):
    X, target = cp.Variable((n, 3, 2), nonpos=True), cp.Parameter((n, 3, 2))
    return cp.Problem(cp.Minimize(cp.sum_squares(X - target))), [target], [X]


def unconstrained(n=3):
    x, c = cp.Variable(n), cp.Parameter(n)
    return cp.Problem(cp.Minimize(cp.sum_squares(x) + c @ x)), [c], [x]


MODELS = (
    *(nonnegative_least_squares, lasso, portfolio, quadratic_program, transport),
    *(symmetric_fit, bounded, structured, control, support_vector_machine),
    *(huber_regression, allocation, multipliers, three_axes, unconstrained),
)


def draw(parameter, rng, batch=()):
    """A value that has the parameter's attributes."""
    value, has = rng.standard_normal((*batch, *parameter.shape)), parameter.attributes
    if has["nonneg"] or has["nonpos"]:
        return rng.uniform(0.5, 1.5, value.shape) * (1 if has["nonneg"] else -1)
    if has["PSD"] or has["NSD"]:
        definite = value @ value.mT / parameter.shape[0] + np.eye(parameter.shape[0])
        return definite if has["PSD"] else -definite
    if has["sparsity"]:
        pattern = np.zeros(parameter.shape)
        pattern[parameter.sparse_idx] = 1
        return value * pattern
    if has["symmetric"]:
        return value + value.mT
    return value * np.eye(parameter.shape[0]) if has["diag"] else value
