"""Sets {x : b - Ax in K} with points to project. Each function returns A, K, y and b."""

import numpy as np

from esoc_jax.cones import (
    ExtendedSecondOrder,
    MonotoneExtendedSecondOrder,
    Nonnegative,
    Product,
    SecondOrder,
    Zero,
)

from .control import Control


def around_members(rng, A, cone, batch):
    """Each member's set holds a point of its own, and y lies about as far from that."""
    inside = rng.standard_normal((batch, A.shape[1]))
    slacks = np.asarray(cone.project(rng.standard_normal((batch, cone.dim))))
    return A, cone, inside + rng.standard_normal(inside.shape), inside @ A.T + slacks


def polyhedron(rng, n, batch):
    cone = Product(Zero(n // 2), Nonnegative(n // 2))
    return around_members(rng, rng.standard_normal((cone.dim, n)), cone, batch)


def curved(rng, n, batch, extended=True):
    last = ExtendedSecondOrder(n // 10, n // 10) if extended else SecondOrder(n // 5)
    cone = Product(Zero(n // 5), *[SecondOrder(n // 10)] * 4, last, last)
    return around_members(rng, rng.standard_normal((cone.dim, n)), cone, batch)


def trajectory(rng, n, batch):
    """Six states and three inputs at each stage, all within a box."""
    model = Control(6, 3, n // 9)
    equations = model.rows()[0]
    A = np.vstack([model.A()[:equations].toarray(), np.eye(n), -np.eye(n)])
    starts = rng.uniform(-1, 1, (batch, 6)) @ model.dynamics()[0].T
    limits = np.tile([1] * 3 + [2.5] * 6, (batch, 2 * n // 9))
    b = np.hstack([starts, np.zeros((batch, equations - 6)), limits])
    cone = Product(Zero(equations), Nonnegative(2 * n))
    return A, cone, 2 * rng.standard_normal((batch, n)), b


HOSTILE_CONE = Product(
    Zero(4),
    Nonnegative(14),
    SecondOrder(4),
    ExtendedSecondOrder(3, 2, [0.5, 1.0, 2.0]).dual,
    MonotoneExtendedSecondOrder(2, 1),
)
TROUBLES = "none", "unlike rows", "dependent rows", "ill-conditioned", "far", "empty"


def hostile(seed, n=12):
    """A, y and b on `HOSTILE_CONE`. The seed's remainder picks one of the `TROUBLES`."""
    rng, trouble = np.random.default_rng(seed), TROUBLES[seed % len(TROUBLES)]
    A = rng.standard_normal((HOSTILE_CONE.dim, n))
    if trouble == "dependent rows":
        A[3], A[4], A[6], A[7], A[8] = A[0] - 2 * A[1], 0, A[5], A[0], A[9] + A[10]
    if trouble == "ill-conditioned":
        turn = np.linalg.qr(rng.standard_normal((n, n)))[0]
        A = A * np.geomspace(1, 10 ** -rng.uniform(1, 3), n) @ turn
    _, _, (y,), (b,) = around_members(rng, A, HOSTILE_CONE, 1)
    b[4:18] += 0.1 * (rng.random(14) < 0.7)
    b[18:] += 0.1 * np.array([1, 0, 0, 0, 1, 1, 1, 0, 0, 2, 1, 0])  # so it has an interior
    if trouble == "unlike rows":
        sizes = np.repeat(10 ** rng.uniform(-6, 6, 21), [1] * 18 + [4, 5, 3])
        A, b = sizes[:, None] * A, sizes * b
    if trouble == "far":
        size = 10 ** rng.uniform(-12, 12)
        y, b = size * y * 10 ** rng.uniform(0, 2), size * b
        b[4:7] = np.inf, 1e30, 1e6 * size
    if trouble == "empty":
        i, j = [(0, 1), (4, 5), (0, 5)][seed // len(TROUBLES) % 3]
        A[j], b[j] = -A[i], -b[i] - 10 ** rng.uniform(-1, 1)
    return A, y, b
