"""The projection onto a product of cones, from its table of factors.

The kernels for CPU and GPU take the whole table. Elsewhere the factors are padded to a few
sizes, with entries that change no answer, and each size takes one call.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .._algorithms import Operands, Operation, Part, Results
from .._algorithms.elliptic.weights import are_valid, balanced_roots
from .._algorithms.exact import EXACT
from .._algorithms.family import Family, Routine
from .._algorithms.layout import Layout
from .._algorithms.products.table import (
    BlockKind,
    FactorsId,
    FactorTable,
    OnFactors,
    alike,
    project_entries,
    take,
)
from .._arguments import attach
from .._base.numerics import nan_unless, spread
from .._base.settings import precision_of
from .._base.shapes import Packed
from .._dispatch import run
from .derivative import run_differentiably
from .weighted import project_stretched


def _beside(a: Array, constant: np.ndarray) -> np.ndarray:
    """With an axis of length 1 for each batch axis of `a`."""
    return np.expand_dims(constant, tuple(range(a.ndim - 1)))


def _padded(a: Array, index: np.ndarray, is_real: np.ndarray, fill: Any) -> Array:
    taken = take(a, index)
    return taken if is_real.all() else jnp.where(_beside(a, is_real), taken, fill)


def _entrywise(table: FactorTable, s: Packed, weights: Packed | None) -> Packed:
    """Leaves the entries of other factors as they are."""
    s = project_entries(_beside(s, np.repeat(table.kinds, table.widths)), s)
    return s if weights is None else s + spread(nan_unless(are_valid(weights), s.dtype), s)


def by_sizes(operation: OnFactors, at: Operands) -> Packed:
    """The projection, from operations that JAX can differentiate."""
    table, (extended,) = operation.table, np.nonzero(operation.table.is_extended)
    sizes = np.stack([table.p, table.q])[:, extended]
    octaves = np.ceil(np.log2(sizes.clip(min=1)))
    (s,), sources = at.point, np.arange(table.dim)  # of each entry, among the parts
    parts = [] if table.is_extended.all() else [_entrywise(table, s, at.weights)]
    for members in alike(table.kinds[extended], table.is_sloped[extended], *octaves):
        p, index, is_real = table.padded_entries(extended[members])
        kind, _, _, is_sloped = table.rows[extended[members[0]]]
        part: Part = "dual" if kind == BlockKind.EXTENDED_DUAL else "primal"
        mask = np.where(
            np.arange(index.shape[1]) < p, -np.inf if part == "dual" else np.inf, 0
        )
        point = _padded(s, index, is_real, _beside(s, mask.astype(s.dtype)[None]))
        slopes = None
        if is_sloped and at.slopes is not None:
            slopes = _padded(at.slopes, index[:, :p], is_real[:, :p], 1)
        padded = attach(Operands((point,)), p, slopes=slopes)
        one = Operation(EXACT, "solve", part, p, operation.implementation)
        if at.weights is None:
            (projected,) = getattr(run_differentiably(one, padded), part)
        else:
            counted = None if is_real.all() else _beside(at.weights, is_real)
            roots = balanced_roots(Layout(), take(at.weights, index), counted)
            projected = project_stretched(one, padded, roots)
        done = sum(each.shape[-1] for each in parts)
        sources[index[is_real]] = done + np.flatnonzero(is_real)
        parts.append(projected.reshape(*s.shape[:-1], index.size))
    return take(jnp.concatenate(parts, axis=-1), sources)


def _formula(operation: OnFactors, operands: Operands) -> Results:
    def project(*point: Packed) -> tuple[Packed]:
        return (by_sizes(operation, operands._replace(point=point)),)

    if operands.tangent is None:
        return Results(project(*operands.point))
    return Results(jax.jvp(project, operands.point, operands.tangent)[1])


FACTORS = Family(
    "factors",
    solve=Routine(_formula, FactorsId.PROJECT, (3, 3)),
    product=Routine(_formula, FactorsId.JACOBIAN_PRODUCT, (3, 3)),
)
WEIGHTED_FACTORS = Family("weighted factors", Routine(_formula, None, (6, 6)), None)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _project(operation: OnFactors, at: Operands) -> Packed:
    return run(operation, at).primal[0]


@partial(_project.defjvp, symbolic_zeros=True)
def _jvp(operation: OnFactors, primals: Any, tangents: Any) -> tuple[Packed, Packed]:
    """Only the change with an unweighted point has a kernel."""
    (at,), (change,), terms = primals, tangents, []
    with precision_of(at):
        if at.weights is None and not isinstance(change.point[0], SymbolicZero):
            terms.append(
                run(operation.linearized(), at._replace(tangent=change.point)).primal[0]
            )
            change = change._replace(point=(SymbolicZero(jax.typeof(at.point[0])),))
        (leaves, structure), changes = jax.tree.flatten(at), jax.tree.leaves(change)
        moving = [i for i, a in enumerate(changes) if not isinstance(a, SymbolicZero)]

        def formula(*values: Array) -> Packed:
            moved = dict(enumerate(leaves)) | dict(zip(moving, values, strict=True))
            return by_sizes(operation, jax.tree.unflatten(structure, moved.values()))

        if moving:
            start, move = ([each[i] for i in moving] for each in (leaves, changes))
            terms.append(jax.jvp(formula, start, move)[1])
        return _project(operation, at), sum(terms[1:], terms[0])


def project_factors(
    table: FactorTable,
    implementation: str | None,
    s: Packed,
    slopes: Array | None,
    weights: Packed | None = None,
) -> Packed:
    """`slopes` has a number for each entry of `s`. The weights are aligned with it."""
    if table.dim == 0:
        return s
    family = FACTORS if weights is None else WEIGHTED_FACTORS
    operation = OnFactors(family, "solve", "primal", table.dim, implementation, table=table)
    at = attach(Operands((s,), weights=weights), table.dim, slopes=slopes)
    if len(table.rows) == 1 and slopes is None and weights is None:  # which needs no table
        return by_sizes(operation, at)
    return _project(operation, at)
