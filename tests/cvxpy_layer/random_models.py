"""Seeded DPP models, with parameters in every position that CVXPY allows."""

import cvxpy as cp
import numpy as np
from problems.models import draw

N = 3


class _Builder:
    """Each term and constraint takes new parameters, or at times one that is in use."""

    def __init__(self, rng):
        self.rng, self.parameters = rng, {}
        self.x, self.y = cp.Variable(N, nonneg=self.pick(False, True)), cp.Variable()

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def parameter(self, *shape, **attributes):
        alike = self.parameters.setdefault(repr((shape, attributes)), [])
        if not alike or self.rng.random() < 0.7:
            alike.append(cp.Parameter(shape, **attributes))
        return self.pick(*alike)

    def size(self):
        return self.parameter(nonneg=True)

    def fixed(self, *shape):
        return self.rng.standard_normal(shape)

    def definite(self):
        root = self.fixed(N, N)
        return root @ root.T + np.eye(N)

    def shifted(self):
        return self.x - self.parameter(N)

    def affine(self):
        kinds = (
            {},
            {"symmetric": True},
            {"diag": True},
            {"sparsity": ([0, 2, 2], [1, 0, 2])},
        )
        return self.pick(
            self.shifted,
            lambda: self.parameter(N, N, **self.pick(*kinds)) @ self.x + self.y,
            lambda: self.fixed(N, N) @ self.x + self.parameter(N, N, symmetric=True)[1],
            lambda: cp.multiply(self.parameter(N), self.x) - self.parameter(),
            lambda: (self.parameter(N, 2) @ self.fixed(2)) * self.y + self.x,
        )()

    def convex(self):
        x, y = self.x, self.y
        return self.pick(
            lambda: cp.norm(self.affine(), self.pick(1, 2, "inf")),
            lambda: cp.sum_squares(self.affine()),
            lambda: cp.quad_form(self.affine(), self.definite()),
            lambda: cp.sum(cp.huber(self.affine(), self.pick(0.7, self.size()))),
            lambda: cp.sum(cp.square(cp.pos(self.affine()))),
            lambda: cp.quad_over_lin(self.affine(), 6 + y),
            lambda: cp.max(self.affine()) + cp.sum_largest(self.affine(), 2),
            lambda: self.size() * cp.norm(x - self.fixed(N), self.pick(1, 2)),
            lambda: self.size() * cp.sum_squares(x - self.fixed(N)),
            lambda: self.parameter(N, nonneg=True) @ cp.square(x + y),
            lambda: -self.parameter(nonpos=True) * cp.abs(y - 1),
            lambda: (
                cp.sum_squares(cp.vstack([x, 2 * self.shifted()]), axis=0) @ np.arange(N)
            ),
            lambda: cp.square(self.parameter()) + cp.sum_squares(self.parameter(N)),
            lambda: cp.square(cp.Variable(bounds=[-self.size() - 0.05, 0.1]) - y),
            lambda: cp.abs(self.parameter() - 0.3) + self.parameter(N) @ x,
        )()

    def term_of_the_cost(self):
        return self.pick(
            *[self.convex] * 6,
            lambda: cp.quad_form(
                self.pick(self.x, self.shifted()), self.parameter(N, N, PSD=True)
            ),
            lambda: -cp.quad_form(self.x, 2 * self.parameter(N, N, NSD=True) - np.eye(N)),
        )()

    def constraint(self):
        return self.pick(
            lambda: self.convex() <= 4 + 3 * self.size() + self.y,
            lambda: self.affine() <= self.y + self.parameter(N),
            lambda: self.parameter(N) @ self.x + self.y == self.parameter(),
            lambda: cp.SOC(self.y + self.size() + 0.5, self.affine()),
            lambda: cp.NonNeg(cp.sqrt(self.y + 5) - self.parameter(N) @ self.x),
        )()


def random_model(seed):
    """The problem, its parameters and its variables. Every parameter has a value set."""
    rng = np.random.default_rng(seed)
    builder = _Builder(rng)
    x, y = builder.x, builder.y
    cost = cp.sum_squares(x - builder.parameter(N)) + cp.square(y)
    cost += sum(builder.term_of_the_cost() for _ in range(3))
    rules = [builder.constraint() for _ in range(rng.integers(3))]
    problem = cp.Problem(builder.pick(cp.Minimize(cost), cp.Maximize(-cost)), rules)
    for each in problem.parameters():
        each.value = draw(each, rng)
    return problem, problem.parameters(), [x, y]
