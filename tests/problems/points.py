"""The shapes and inputs that the benchmarks share."""

import numpy as np

from esoc_jax._selfcheck.trial import mixed_points

# (n, p, q): each is 12 to 21 million numbers.
SIX_SHAPES = (
    (2**22, 1, 2),
    (2**21, 3, 3),
    (2**20, 8, 8),
    (2**18, 32, 32),
    (2**16, 256, 64),
    (2**11, 4096, 4096),
)


def points(
    n: int, p: int, q: int, dtype: str = "float32", kind: str = "mixed"
) -> tuple[np.ndarray, np.ndarray]:
    """Seeded points. "mixed" has all three cases; the others are hard for Newton."""
    z, w = mixed_points(n, p, q)
    r = np.linalg.norm(w, axis=1, keepdims=True)
    if kind == "geometric":  # spread evenly over seven orders of magnitude
        spread = np.tile(np.geomspace(1e-7, 1, p), (n, 1))
        z = r * np.random.default_rng(0).permuted(spread, axis=1)
    elif kind == "ties":
        z = r * np.round(4 * np.abs(z) / r) / 4
    return z.astype(dtype), w.astype(dtype)
