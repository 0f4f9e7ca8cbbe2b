"""Batches of dense problems whose solutions lie on the curved part of the cone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from esoc_jax import cones


class Rows(NamedTuple):
    equations: int
    inequalities: int
    p: int
    q: int

    def cone(self, slopes):
        linear = cones.Zero(self.equations), cones.Nonnegative(self.inequalities)
        return cones.Product(*linear, cones.ExtendedSecondOrder(self.p, self.q, slopes))


def curved_problems(batch, n, rows, quadratic):
    """P, c, A, b and slopes, from strictly feasible points whose u is hard to cancel."""
    rng, (equations, _, p, q), m = np.random.default_rng(0), rows, sum(rows)
    A, x = rng.standard_normal((batch, m, n)), rng.standard_normal((batch, n))
    slopes, (s, y) = rng.uniform(0.5, 2, (batch, p)), rng.uniform(0.1, 1, (2, batch, m))
    s[:, :equations] = 0
    s[:, -q:] *= 10
    s[:, -p - q : -q] += slopes * np.linalg.norm(s[:, -q:], axis=1, keepdims=True)
    y[:, -q:] *= -(slopes * y[:, -p - q : -q]).sum(1, keepdims=True) / q**0.5
    root = rng.standard_normal((batch, n, n)) * quadratic
    P = root.mT @ root / n
    c = -np.einsum("km,kmn->kn", y, A) - np.einsum("kij,kj->ki", P, x)
    return P if quadratic else None, c, A, np.einsum("kmn,kn->km", A, x) + s, slopes


def checked_solution(rows, data, guess):
    """The minimizer, the gradient of its sum, and whether the cone's curve binds.

    This is Newton's method on the rows that are active at `guess`, with no projection. If
    the result fails the optimality conditions, it is NaN.
    """
    n, (equations, _, p, q) = len(guess), rows

    def margins(x, data):
        s = data[3] - data[2] @ x
        return s[:-q] - jnp.pad(data[4], (len(s) - p - q, 0)) * jnp.linalg.norm(s[-q:])

    is_equation = np.arange(sum(rows) - q) < equations
    is_active = is_equation | (margins(guess, data) < 1e-9)

    def conditions(unknowns, data):
        (P, c, *_), (x, weights) = data, jnp.split(unknowns, [n])
        value, pull = jax.vjp(lambda x: margins(x, data), x)
        slope = c if P is None else c + (P + P.T) @ x / 2
        return jnp.append(slope - pull(weights)[0], jnp.where(is_active, value, weights))

    unknowns = jnp.append(guess, is_active.astype(float))
    for _ in range(4):
        jacobian = jax.jacfwd(conditions)(unknowns, data)
        unknowns -= jnp.linalg.solve(jacobian, conditions(unknowns, data))
    residual, pull = jax.vjp(lambda data: conditions(unknowns, data), data)
    (gradient,) = pull(-jnp.linalg.solve(jacobian.T, (np.arange(len(unknowns)) < n) * 1.0))
    x, weights = jnp.split(unknowns, [n])
    signs = jnp.where(is_equation, 0, jnp.where(is_active, weights, margins(x, data)))
    is_optimal = (signs.min() >= 0) & (abs(residual).max() < 1e-9)
    return jnp.where(is_optimal, x, jnp.nan), gradient, is_active[-p:].any()
