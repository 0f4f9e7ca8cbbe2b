"""All that `FeasibleSet` works out once: it removes the equations, and factorizes the rest.

x₀ is the point nearest to y that meets the equations. Then x = x₀ + ξ, where ξ lies in
their null space, and minimizes |ξ| with h - Gξ in the cone of the other rows.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.shapes import Float
from ...cones._base import Rows

_DEPENDENT = 4  # in eps of the data: what rounding leaves of a row that others span


class Factors(NamedTuple):
    """A direction that rounding alone has made has zeros, or is left out."""

    A: Float[Array, "m n"]
    norms: Float[Array, " m"]  # of its rows; those of one curved cone share the largest
    normals: Float[Array, "rank n"]  # an orthonormal basis of the equations' rows
    to_normals: Float[Array, "rank equations"]  # from their constants, to x₀ in that basis
    rows: Float[Array, " others"]  # the factors that give G's rows a length of 1
    U: Float[Array, "others r"]  # G = U diag(σ) V
    sigma: Float[Array, " r"]
    V: Float[Array, "r n"]


def _largest_within(starts: np.ndarray, sizes: Any, xp: ModuleType) -> Any:
    """Each entry becomes the largest of its run. `starts` marks the first entry of each."""
    runs = np.cumsum(starts) - 1
    if starts.all():
        return sizes
    if xp is np:
        return np.maximum.reduceat(sizes, np.flatnonzero(starts))[runs]
    return jax.ops.segment_max(sizes, runs, runs[-1] + 1)[runs]


def _reciprocal(a: Any, xp: ModuleType) -> Any:
    """Or 1, for a zero."""
    return 1 / xp.where(a > 0, a, 1)


def _lengths(matrix: Any, xp: ModuleType) -> Any:
    largest = xp.max(abs(matrix), axis=1, initial=0)
    return largest * xp.linalg.norm(matrix * _reciprocal(largest, xp)[:, None], axis=1)


def _decomposed(matrix: Any, least: float, xp: ModuleType) -> tuple[Any, Any, Any]:
    """Its SVD, without the singular values below this share of the largest."""
    U, sigma, V = xp.linalg.svd(matrix, full_matrices=False)
    is_kept = sigma > least * xp.max(sigma, initial=0)
    if xp is np:
        return U[:, is_kept], sigma[is_kept], V[is_kept]
    return tuple(
        xp.where(k, a, 0)
        for k, a in [(is_kept[None], U), (is_kept, sigma), (is_kept[:, None], V)]
    )


def factorize(A: Any, layout: Rows, eps: float) -> Factors:
    """Of a NumPy array in NumPy, and else in JAX. `eps` is that of the data."""
    xp = np if isinstance(A, np.ndarray) else jnp
    is_equation, lengths = layout.rigidity == 1, _lengths(A, xp)
    unit_rows = A * _reciprocal(lengths, xp)[:, None]
    # An SVD in the data's own precision adds rounding that grows with the size.
    least = _DEPENDENT * max(eps, float(np.finfo(A.dtype).eps) * max(A.shape) ** 0.5)
    left, strengths, normals = _decomposed(unit_rows[is_equation], least, xp)
    to_normals = left.T * _reciprocal(strengths, xp)[:, None]
    to_normals = to_normals * _reciprocal(lengths[is_equation], xp)[None]

    G = unit_rows[~is_equation]
    for _ in range(2):  # one pass leaves its rounding along the normals
        G = G - (G @ normals.T) @ normals
    shares, own = _lengths(G, xp), lengths[~is_equation]
    moves = (shares > least) & (layout.rigidity[~is_equation] == 0)
    blocks, factors = layout.starts_block[~is_equation], layout.starts_factor[~is_equation]
    sizes = _largest_within(blocks, xp.where(moves, shares * own, 0), xp)
    # A block that no ξ moves takes the size of its cone, or else its own.
    of_cones = _largest_within(factors | layout.entrywise[~is_equation], sizes, xp)
    spare = xp.where(of_cones > 0, of_cones, _largest_within(blocks, own, xp))
    rows = _reciprocal(xp.where(sizes > 0, sizes, spare), xp)
    G = xp.where(moves, rows * own, 0)[:, None] * G
    norms = _largest_within(layout.starts_factor | layout.entrywise, lengths, xp)
    return Factors(A, norms, normals, to_normals, rows, *_decomposed(G, least, xp))
