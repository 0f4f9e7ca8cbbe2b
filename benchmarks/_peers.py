"""What the projections are measured against. Each library is imported only if used."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def by_sorting(z: Any, w: Any) -> Any:
    """What one would write by hand, after the usual projection onto the simplex."""
    r = jnp.linalg.norm(w, axis=-1, keepdims=True)
    counts = jnp.arange(2, z.shape[-1] + 2, dtype=z.dtype)
    levels = (r + jnp.cumsum(jnp.sort(z), axis=-1)) / counts
    t = jnp.clip(levels.min(axis=-1, keepdims=True), 0, r)
    return jnp.maximum(z, t), w * (t / r)


def diffqcp_projector(dim: int) -> Callable[[Any], Any]:
    from diffqcp.cones.canonical import SecondOrderConeProjector

    projector = SecondOrderConeProjector(dims=[dim])
    return jax.vmap(lambda s: projector(s)[0])


def cvxpy_projector(p: int, q: int) -> Callable[[Any, Any], None]:
    """Solves one parametrized problem for each row."""
    import cvxpy as cp

    x, u, z, w = cp.Variable(p), cp.Variable(q), cp.Parameter(p), cp.Parameter(q)
    cost = cp.sum_squares(x - z) + cp.sum_squares(u - w)
    model = cp.Problem(cp.Minimize(cost), [x >= cp.norm(u)])

    def project_rows(zs: Any, ws: Any) -> None:
        for z.value, w.value in zip(zs, ws, strict=True):
            model.solve(cp.CLARABEL)

    return project_rows


def isotonic_rows(z: np.ndarray, w: np.ndarray) -> list[np.ndarray]:
    from scipy.optimize import isotonic_regression

    rows = np.column_stack([z, np.linalg.norm(w, axis=1)])
    return [isotonic_regression(row, increasing=False).x for row in rows]
