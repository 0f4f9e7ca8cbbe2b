"""Rewrites extended cones as second order cones, as other solvers must."""

import numpy as np

from esoc_jax import cones


def expand(factors: list[cones.Cone]) -> tuple[np.ndarray, cones.Cone]:
    """The rows of A and b to take, and the cone that they lie in. Slopes must be 1."""
    rows: list[int] = []
    expanded: list[cones.Cone] = []
    start = 0
    for cone in factors:
        if isinstance(cone, cones.ExtendedSecondOrder):
            shared = range(start + cone.p, start + cone.dim)
            rows += [row for i in range(cone.p) for row in (start + i, *shared)]
            expanded += [cones.SecondOrder(1 + cone.q)] * cone.p
        else:
            rows += range(start, start + cone.dim)
            expanded.append(cone)
        start += cone.dim
    return np.array(rows), cones.Product(*expanded)
