"""Bounded, feasible problems whose solutions dwarf their data, and so look like rays.

Each function takes the size that makes it hard. It returns P, c, A, b, the cone and the
optimum.
"""

import numpy as np

from esoc_jax.cones import Nonnegative, Product, SecondOrder, Zero


def parabola(slope):
    """Minimize slope u + t, with u² <= t."""
    A = [[0, -1], [0, -1], [-2, 0]]
    return None, [slope, 1], A, [1, -1, 0], SecondOrder(3), -(slope**2) / 4


def two_squares(apart):
    """Minimize t, with (x - apart)² + (x + apart)² <= t."""
    A, b = [[0, -1], [0, -1], [-2, 0], [-2, 0]], [1, -1, -2 * apart, 2 * apart]
    return None, [0, 1], A, b, SecondOrder(4), 2 * apart**2


def _above_minus_one(n):
    return -np.vstack([np.eye(n), np.ones(n)]), np.ones(n + 1)


def flat_bowl(size):
    """A definite P, whose last eigenvalue is 1 / size."""
    P = np.diag([1] * 9 + [1 / size])
    return P, -np.ones(10), *_above_minus_one(10), Nonnegative(11), -(9 + size) / 2


def flat_bowl_in_a_cone(size):
    """The same, with x'Px <= t as a constraint."""
    P, c, A, b, cone, optimum = flat_bowl(size)
    t, roots = -np.eye(11)[[10, 10]], np.pad(-2 * np.sqrt(P), ((0, 0), (0, 1)))
    A = np.vstack([np.pad(A, ((0, 0), (0, 1))), t, roots])
    b = np.concatenate([b, [1, -1], np.zeros(10)])
    return None, np.append(c, 0.5), A, b, Product(cone, SecondOrder(12)), optimum


def long_triangle(length):
    """Maximize x_1, with x >= 0, x_1 + x_2 >= -1 and x_1 / length + x_2 <= 1."""
    A = [[-1, 0], [0, -1], [-1, -1], [1 / length, 1]]
    return None, [-1, 0], A, [0, 0, 1, 1], Nonnegative(4), -length


def far_corner(distance):
    """Minimize x_1, with x >= 0, x_1 + x_2 >= -1 and x_1 / distance - x_2 >= 1."""
    A = [[-1, 0], [0, -1], [-1, -1], [-1 / distance, 1]]
    return None, [1, 0], A, [0, 0, 1, -1], Nonnegative(4), distance


def boxed_linear_program(seed, n=8, m=12):
    """c, A and b. Random rows leave some directions to a box, of size 1e3 to 1e9."""
    rng = np.random.default_rng(seed)
    A, x = rng.standard_normal((m, n)), rng.standard_normal(n)
    b = np.append(A @ x + rng.uniform(0, 1, m), np.full(2 * n, 10 ** rng.uniform(3, 9)))
    return rng.standard_normal(n), np.vstack([A, np.eye(n), -np.eye(n)]), b


def doubling(stages, factor=2.0):
    """Minimize |x|² / 2, with x_1 = 1 and each entry `factor` times the one before."""
    A, x = (
        np.eye(stages) - factor * np.eye(stages, k=-1),
        float(factor) ** np.arange(stages),
    )
    return np.eye(stages), np.zeros(stages), A, np.eye(stages)[0], Zero(stages), x @ x / 2


def at_most_doubling(stages, factor=2.0):
    """Maximize the last entry, with inequalities in place of those equations."""
    _, _, A, b, _, _ = doubling(stages, factor)
    return (
        None,
        -np.eye(stages)[-1],
        A,
        b,
        Nonnegative(stages),
        -(float(factor) ** (stages - 1)),
    )
