"""Problems with two nearly opposite active rows, and their derivatives in 300 bits."""

import numpy as np
from precise import inverse, mpfr, norm, precise

from esoc_jax import cones

N = 6
CONE = cones.Product(cones.Zero(2), cones.Nonnegative(4), cones.ExtendedSecondOrder(3, 2))
_LINEAR, _CURVED, _U = [0, 1, 2, 3], 6, [9, 10]  # the active rows, and those of u


def thin_problem(seed, width, dtype):
    """P, c, A and b, with x and the active rows' multipliers before rounding."""
    rng = np.random.default_rng(seed)
    A, x, root = (rng.standard_normal(shape) for shape in [(CONE.dim, N), N, (N, N)])
    first = 2 * (seed % 2)  # equations, or inequalities
    A[first + 1] = width * A[first + 1] - A[first]
    weights = rng.uniform(0.5, 2, 5)
    weights[first : first + 2] += 1 / width
    s, y = np.zeros((2, CONE.dim))
    s[4:] = [1, 2, 1, 2, 3, 0.6, 0.8]
    y[[*_LINEAR, _CURVED]], y[_U] = weights, -weights[-1] * s[_U]
    P = root.T @ root / N + np.eye(N) / 2
    data = [a.astype(dtype) for a in (P, -P @ x - y @ A, A, A @ x + s)]
    return data, np.concatenate([x, weights])


def _conditions(data, unknowns):
    P, c, A, b = data
    x, weights = unknowns[:N], unknowns[N:]
    s = b - A @ x
    r = norm(s[_U])
    pull = weights[:4] @ A[_LINEAR] + (A[_CURVED] - (s[_U] / r) @ A[_U]) * weights[4]
    return np.array([*((P + P.T) @ x / 2 + c + pull), *s[_LINEAR], s[_CURVED] - r])


def exact_jvp(data, guess, tangents):
    """dx, by Newton's method and differences on the conditions of the known active set."""
    data, unknowns, h = list(map(precise, data)), precise(guess), mpfr(1e-30)
    for _ in range(5):
        value = _conditions(data, unknowns)
        moved = [_conditions(data, unknowns + e * h) for e in precise(np.eye(len(guess)))]
        inverted = inverse(((moved - value) / h).T)
        at, unknowns = unknowns, unknowns - inverted @ value
    changed = [a + precise(da) * h for a, da in zip(data, tangents, strict=True)]
    return np.float64(inverted @ (value - _conditions(changed, at)) / h)[:N]
