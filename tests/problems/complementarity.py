"""Complementarity problems with known solutions."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from esoc_jax import cones

# On L(3, 2). T is not monotone, so projection steps alone do not solve it.
LINEAR = (
    np.array(
        [
            [41.0, -3, -31, 18, 19],
            [28, 22, -33, 25, -29],
            [-23, -29, 11, -21, -43],
            [-9, -31, -20, -12, 47],
            [-8, 46, 50, -22, 21],
        ]
    ),
    np.array([-26.0, 4, 23, 44, -19]),
)
LINEAR_SOLUTIONS = np.array(
    [
        [1.5017556944, 0.2833476703, 1.0356066237, 0.1236538937, -0.2549423795],
        [0.9537826736, 0.2454030727, 0.2454030727, -0.2446822793, -0.0187949537],
    ]
)

# The variables are (x_1, x_2, u_2, u_1), so that u_2 >= u_1 >= 0 is a monotone cone.
CYLINDER = cones.Product(cones.Zero(2).dual, cones.MonotoneExtendedSecondOrder(2, 0))
CYLINDER_SOLUTION = np.array([8, 8, 4, 0]) / 15


def affine(x: Any, args: Any) -> Any:
    matrix, offset = args
    return matrix @ x + offset


def on_cylinder(s: Any, args: Any) -> Any:
    f = (s[:2] + jnp.linalg.norm(s[2:]) + jnp.array([12, -7.2])) / 12
    return s - f @ jnp.array([[1, 1, 1 / 3, 1 / 6], [1, 1, 1 / 6, 1 / 3]])


def monotone_problem(seed: int, dim: int) -> tuple[cones.Cone, Any, np.ndarray]:
    """A cone, the arguments of `affine`, and a solution. The matrix is mostly skew."""
    rng = np.random.default_rng(seed)
    k = dim // 10
    cone = cones.Product(
        cones.Zero(k).dual,
        cones.Nonnegative(2 * k),
        cones.ExtendedSecondOrder(3 * k, k),
        cones.ExtendedSecondOrder(2 * k, dim - 9 * k).dual,
    )
    root, skew = rng.standard_normal((k, dim)), rng.standard_normal((dim, dim))
    matrix = (root.T @ root / dim**0.5 + skew - skew.T) * 10 ** rng.uniform(-2, 2)
    v = rng.standard_normal(dim)
    x = np.asarray(cone.project(v))
    return cone, (matrix, x - v - matrix @ x), x
