"""The shapes and inputs that the benchmarks share."""

import numpy as np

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
    rng = np.random.default_rng(0)
    w = rng.standard_normal((n, q), np.float32)
    if kind == "geometric":
        shape = rng.permuted(np.tile(np.geomspace(1e-7, 1, p), (n, 1)), axis=1)
    else:
        centre = rng.uniform(-0.5, 1.5, (n, 1)).astype(np.float32)
        shape = centre + 0.5 * rng.standard_normal((n, p), np.float32)
    if kind == "ties":
        shape = np.round(4 * np.abs(shape)) / 4
    z = np.linalg.norm(w, axis=1, keepdims=True) * shape
    return z.astype(dtype), w.astype(dtype)
