"""The projection onto a product of cones, from its table of factors.

The CPU's kernel takes the whole table. Elsewhere the factors are padded to a few sizes,
with entries that change no answer, and each size takes one call.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .._algorithms import Operands, Operation, Part, Results
from .._algorithms.factors import BlockKind, FactorTable, OnFactors, alike
from .._arguments.checks import attach_slopes
from .._base.settings import precision_of
from .._base.shapes import Int, Packed
from .._dispatch import run
from .derivative import run_differentiably


def take(a: Array, index: Int[np.ndarray, "..."]) -> Array:
    """Entries of the last axis, as a slice if they lie in order."""
    first, flat = int(index.flat[0]), index.ravel()
    if (flat == first + np.arange(flat.size)).all():
        return a[..., first : first + flat.size].reshape(*a.shape[:-1], *index.shape)
    return a.at[..., index.astype(np.int32)].get(mode="promise_in_bounds")


def _padded(a: Array, index: np.ndarray, is_real: np.ndarray, fill: Any) -> Array:
    taken = take(a, np.where(is_real, index, 0))
    if is_real.all():
        return taken
    return jnp.where(
        np.broadcast_to(is_real, (1,) * (a.ndim - 1) + is_real.shape), taken, fill
    )


def _entrywise(table: FactorTable, s: Packed) -> Packed:
    """Leaves the entries of other factors as they are."""
    for kind, projected in (
        (BlockKind.ZERO, jnp.where(jnp.isnan(s), s, 0)),
        (BlockKind.NONNEGATIVE, jnp.maximum(s, 0)),
    ):
        if kind in table.kinds:
            s = jnp.where(
                np.expand_dims(table.entries_of(kind), tuple(range(s.ndim - 1))),
                projected,
                s,
            )
    return s


def by_sizes(operation: OnFactors, s: Packed, slopes: Array | None) -> Packed:
    """The projection, from operations that JAX can differentiate."""
    table, (extended,) = operation.table, np.nonzero(operation.table.is_extended)
    octaves = np.ceil(np.log2(np.maximum([table.p[extended], table.q[extended]], 1)))
    parts = [] if table.is_extended.all() else [_entrywise(table, s)]
    sources = np.arange(table.dim)  # of each entry, among the parts laid end to end
    for members in alike(table.kinds[extended], table.is_sloped[extended], *octaves):
        starts, p, q = (
            a[extended[members], None] for a in (table.starts, table.p, table.q)
        )
        kind, _, _, is_sloped = table.rows[extended[members[0]]]
        part: Part = "dual" if kind == BlockKind.EXTENDED_DUAL else "primal"
        of_z, of_w = np.arange(p.max()), np.arange(q.max())
        index, is_real = (
            np.hstack([starts + of_z, starts + p + of_w]),
            np.hstack([of_z < p, of_w < q]),
        )
        mask = np.where(
            np.arange(index.shape[1]) < len(of_z), -np.inf if part == "dual" else np.inf, 0
        )
        point = _padded(
            s, index, is_real, mask.astype(s.dtype).reshape((1,) * s.ndim + (-1,))
        )
        a = (
            _padded(slopes, starts + of_z, of_z < p, 1)
            if is_sloped and slopes is not None
            else None
        )
        one = Operation("project", part, len(of_z), operation.implementation)
        results = run_differentiably(one, Operands(*attach_slopes((point,), a, len(of_z))))
        sources[index[is_real]] = sum(each.shape[-1] for each in parts) + np.flatnonzero(
            is_real
        )
        parts.append(getattr(results, part)[0].reshape(*s.shape[:-1], index.size))
    return take(jnp.concatenate(parts, axis=-1), sources)


def _formula(operation: OnFactors, operands: Operands) -> Results:
    def project(s: Packed) -> tuple[Packed]:
        return (by_sizes(operation, s, operands.slopes),)

    if operands.tangent is None:
        return Results(project(*operands.point))
    return Results(jax.jvp(project, operands.point, operands.tangent)[1])


def _run(operation: OnFactors, s: Packed, slopes: Array | None) -> Packed:
    return run(operation, Operands((s,), slopes)).primal[0]


_project = jax.custom_jvp(_run, nondiff_argnums=(0,))


def _jvp(operation: OnFactors, primals: Any, tangents: Any) -> tuple[Packed, Packed]:
    (s, slopes), (ds, d_slopes), terms = primals, tangents, []
    with precision_of(s):
        if not isinstance(ds, SymbolicZero):
            at = Operands((s,), slopes, tangent=(ds,))
            terms.append(run(operation.linearized(), at).primal[0])
        if slopes is not None and not isinstance(d_slopes, SymbolicZero):
            terms.append(
                jax.jvp(lambda a: by_sizes(operation, s, a), (slopes,), (d_slopes,))[1]
            )
        return _project(operation, s, slopes), sum(terms[1:], terms[0])


_project.defjvp(_jvp, symbolic_zeros=True)


def project_factors(
    table: FactorTable, implementation: str | None, s: Packed, slopes: Array | None
) -> Packed:
    """`slopes` has a number for each entry of `s`."""
    if table.dim == 0:
        return s
    operation = OnFactors(
        "factors", "primal", table.dim, implementation, table=table, formula=_formula
    )
    (s,), slopes = attach_slopes((s,), slopes, table.dim)
    if len(table.rows) == 1 and slopes is None:  # which needs no table
        return by_sizes(operation, s, None)
    return _project(operation, s, slopes)
