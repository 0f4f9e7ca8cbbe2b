"""What smoothing means for each cone, from the gradient of its barrier in NumPy."""

import numpy as np

from esoc_jax import cones


def _pull(cone, member, tau):
    """Minus the gradient of the barrier."""
    x, u = np.split(member, [cone.p])
    a, d = (1.0 if k is None else np.asarray(k) for k in (cone.slopes, cone.scales))
    norm = np.hypot(np.linalg.norm(d * u), tau)
    y = tau**2 / max(np.isfinite(x).sum(), 1) / (x - a * norm)
    return np.append(y, -np.sum(a * y) * d * d * u / norm)


def on_the_path(factors, s, y, tau):
    """The s and y that these should be, if they are on the barrier's path."""
    s, y, first = np.array(s, float), np.array(y, float), 0
    for cone in factors:
        rows = slice(first, first := first + cone.dim)
        if isinstance(cone, cones.Zero):
            s[rows] = 0
        elif isinstance(cone, cones.Nonnegative):
            y[rows] = tau**2 / s[rows]
        elif isinstance(cone, cones.ExtendedSecondOrder):
            y[rows] = _pull(cone, s[rows], tau)
        elif isinstance(cone.dual, cones.Zero):
            y[rows] = 0
        else:
            s[rows] = _pull(cone.dual, y[rows], tau)
    return s, y
