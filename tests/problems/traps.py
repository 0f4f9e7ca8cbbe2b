"""Problems with known answers, and what tempts a solver to stop early.

That is loose bounds, huge penalties, rounding residues and rescaled rows.
"""

import numpy as np

from esoc_jax import cones
from esoc_jax.solvers import Status

TRAP_CONE = cones.Product(cones.Zero(1), cones.Nonnegative(17), cones.SecondOrder(3))


def trapped_problem(seed):
    """P, c, A, b, the status, and the minimizer: four variables and a penalized slack."""
    rng = np.random.default_rng(seed)
    x, A = np.append(rng.standard_normal(4) * (rng.random(4) < 0.8), 0), np.zeros((21, 5))
    s, y = np.zeros((2, 21))
    # An equation and three inequalities that fix x, and three that do not bind.
    A[:4, :4] = np.diag(rng.uniform(1, 2, 4)) + rng.uniform(-0.3, 0.3, (4, 4)) * (
        rng.random((4, 4)) < 0.5
    )
    y[:4] = rng.uniform(0.5, 2, 4)
    A[4:7, :4] = rng.standard_normal((3, 4))
    s[4:7] = rng.uniform(0.5, 2, 3)
    A[[1, 7], 4], y[7] = -1, 10 ** rng.choice([1, 3, 6, 9])  # the slack, and its penalty
    A[8:18] = np.vstack([np.eye(5), -np.eye(5)])
    s[8:18] = rng.choice([1e4, 1e10, 1e20, 1e30, np.inf])
    A[19:, :4], s[18] = rng.standard_normal((2, 4)), 1
    root = rng.standard_normal((2, 5)) * (seed % 2)
    P, b, status = root.T @ root, A @ x + s, Status.SOLVED
    c = -P @ x - y @ A
    if seed % 5 == 3:  # two rows contradict each other
        A[5], b[5], status = -A[4], -b[4] - rng.uniform(0.1, 1), Status.INFEASIBLE
    if seed % 10 == 4:  # the slack is rewarded, and has no upper bound
        c[4], b[12], status = -1, np.inf, Status.UNBOUNDED
    b, c = (np.where(a == 0, rng.choice([0, 1, -1]) * (0.1 + 0.2 - 0.3), a) for a in (b, c))
    rows = 10 ** (rng.uniform(-4, 4, 19) * (seed % 3 > 0))[np.minimum(np.arange(21), 18)]
    return P, c, rows[:, None] * A, rows * b, int(status), x


def trapped_complementarity(seed):
    """J, q and the one solution, for F(x) = J x + q on the orthant."""
    rng = np.random.default_rng(seed)
    J = np.eye(6) + rng.uniform(-0.3, 0.3, (6, 6)) * (rng.random((6, 6)) < 0.5) * (
        1 - np.eye(6)
    )
    x, y = rng.uniform(0.5, 2, (2, 6)) * (rng.integers(3, size=6) == [[0], [1]])
    q = y * 10.0 ** rng.choice([0, 0, 7, 20], 6) - J @ x
    rows = 10 ** (rng.uniform(-6, 6, 6) * (seed % 2))
    return rows[:, None] * J, rows * np.where(q == 0, 0.1 + 0.2 - 0.3, q), x
