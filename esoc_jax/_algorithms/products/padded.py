"""One factor of a product, padded to a size that it shares with others.

Its kind is a number that is read when the program runs. Where all factors have the same
one, the compiler drops the other kinds' arithmetic.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.numerics import nan_unless
from ..._base.shapes import Bool, Int, Packed, Pair, PerZ
from ..elliptic import ELLIPTIC
from ..elliptic.weights import are_valid, balanced_roots, through_stretched
from ..exact import EXACT
from ..exact.projection import find_root
from ..layout import Layout
from ..operation import Operands, Operation
from .table import BlockKind, project_entries


class Padded(NamedTuple):
    """In the working dtype. Entries that are not real may hold anything."""

    kind: Int[Array, "*batch 1"]
    is_real: Bool[Array, "*batch dim"]
    point: Packed
    weights: Packed | None = None
    tangent: Packed | None = None  # if given, the result is the Jacobian's product with it
    slopes: PerZ | None = None


def on_entries(factor: Padded) -> Packed:
    """For a factor that acts on each entry alone."""
    project = partial(project_entries, factor.kind)
    if factor.tangent is not None:
        return jax.jvp(project, (factor.point,), (factor.tangent,))[1]
    if factor.weights is None:
        return project(factor.point)
    return project(factor.point) + nan_unless(are_valid(factor.weights), factor.point.dtype)


def on_extended(layout: Layout, p: int, factor: Padded) -> Packed:
    """For an extended cone or its dual, whose x is padded to p entries."""
    is_dual = factor.kind == int(BlockKind.EXTENDED_DUAL)
    real_z, real_w = factor.is_real[..., :p], factor.is_real[..., p:]

    def split(s: Packed, z_fill: float, w_fill: float) -> Pair:
        return jnp.where(real_z, s[..., :p], z_fill), jnp.where(real_w, s[..., p:], w_fill)

    def signed(s: Packed) -> Pair:
        """P_M(v) is the polar part of the decomposition of -v. Padding is a mask."""
        return split(jnp.where(is_dual, -s, s), jnp.inf, 0)

    def either(primal: Pair, dual: Pair) -> Packed:
        return jnp.where(is_dual, jnp.concatenate(dual, -1), jnp.concatenate(primal, -1))

    def weighted(weights: Packed, slopes: PerZ | None) -> Packed:
        roots = balanced_roots(layout, weights, factor.is_real)
        of_x, of_u = split(jnp.where(is_dual, 1 / roots, roots), 1, 1)
        slopes = of_x if slopes is None else of_x * slopes

        def project(s: Packed) -> Packed:
            both = Operation(ELLIPTIC, "solve", "both", p, None)
            results = both.routine.formula(
                layout, both, Operands(signed(s), slopes, 1 / of_u)
            )
            return either(results.primal, results.dual)

        return through_stretched(project, factor.point, roots)

    slopes = None if factor.slopes is None else jnp.where(real_z, factor.slopes, 1)
    if factor.weights is not None:
        return weighted(factor.weights, slopes)
    point = signed(factor.point)
    root = find_root(layout, False, *point, slopes)
    if factor.tangent is None:
        return either(root.primal(), root.dual())
    dz, dw = tangent = split(factor.tangent, 0, 0)
    at = Operands(point, slopes, root=root.active_set(), tangent=tangent)
    linear = Operation(EXACT, "product", "primal", p, None)
    dx, du = linear.routine.formula(layout, linear, at).primal
    return either((dx, du), (dz - dx, dw - du))
