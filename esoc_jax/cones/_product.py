"""Products of cones, whose alike factors are stacked into groups."""

import copy
from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._algorithms.products.table import BlockKind, FactorTable, take
from .._arguments import Operands
from .._base.numerics import spread, working_dtype
from .._base.shapes import Packed
from .._dispatch import resolve
from .._functions.factors import project_factors
from .._functions.membership import Tolerance
from .._stored import register_static
from ._base import Cone, Rows, check_cone
from ._blocks import Blocks
from ._linear import Nonnegative, Zero


def _regrouped(a: Array, count: int) -> Array:
    """The last two axes as `count` rows. On an explicit mesh, no one reshape does that."""
    batch, size = a.shape[:-2], a.shape[-2] * a.shape[-1]
    return a.reshape(*batch, size).reshape(*batch, count, size // count)


class _Arrangement:
    """Which group each factor is in, and where its entries lie.

    A product that repeats one pattern is viewed as `(repeats, period)`, so that its
    groups can be sliced out and need not be gathered.
    """

    def __init__(self, groups: list[int], dims: list[int]) -> None:
        self.groups, self.dims = np.array(groups, int), np.array(dims, int)
        self.counts: list[int] = np.bincount(self.groups).tolist()
        self.dim = int(self.dims[self.groups].sum())
        self._key = self.groups.tobytes(), self.dims.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Arrangement) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @cached_property
    def repeats(self) -> int:
        common = int(np.gcd.reduce(self.counts))
        candidates = (k for k in range(common, 0, -1) if common % k == 0)
        patterns = (self.groups.reshape(k, -1) for k in candidates)
        return next(len(each) for each in patterns if (each == each[0]).all())

    @cached_property
    def order(self) -> np.ndarray:
        """The entries of one period, listed group by group."""
        pattern = self.groups[: len(self.groups) // self.repeats]
        return np.argsort(np.repeat(pattern, self.dims[pattern]), kind="stable")

    def entries_of(self, group: int) -> np.ndarray:
        """With the shape `(count, dim)`."""
        widths = self.dims[self.groups]
        starts = (np.cumsum(widths) - widths)[self.groups == group]
        return starts[:, None] + np.arange(self.dims[group])

    def split(self, s: Array) -> Iterator[Array]:
        """One array `(..., count, dim)` for each group."""
        batch = s.shape[:-1]
        s = _permute(s.reshape(*batch, self.repeats, len(self.order)), self.order)
        start = 0
        for count, dim in zip(self.counts, self.dims.tolist(), strict=True):
            stop = start + count * dim // self.repeats
            yield _regrouped(s[..., start:stop], count)
            start = stop

    def join(self, parts: list[Array]) -> Array:
        batch = parts[0].shape[:-2]
        periods = [_regrouped(a, self.repeats) for a in parts]
        joined = _permute(jnp.concatenate(periods, axis=-1), np.argsort(self.order))
        return joined.reshape(*batch, self.dim)


register_static(
    _Arrangement,
    lambda each: [each.groups.tolist(), each.dims.tolist()],
    lambda parts: _Arrangement(*parts),
)


def _permute(a: Array, order: np.ndarray) -> Array:
    if (order == np.arange(len(order))).all():
        return a
    return a.at[..., order].get(unique_indices=True, mode="promise_in_bounds")


def _put(a: Array, entries: np.ndarray, values: Array) -> Array:
    """Replaces some entries of the last axis, which are listed in order."""
    if entries[-1] - entries[0] == len(entries) - 1:
        parts = a[..., : entries[0]], values, a[..., entries[-1] + 1 :]
        return jnp.concatenate(parts, axis=-1)
    sources = np.arange(a.shape[-1])
    sources[entries] = a.shape[-1] + np.arange(len(entries))
    return take(jnp.concatenate([a, values], axis=-1), sources)


def _over_members(function: Callable[..., Array], group: Cone, *parts: Array) -> Array:
    """The members' axis follows the batch."""
    if jax.tree.leaves(group):
        function = jax.vmap(function, (0, *[-2] * len(parts)), out_axes=parts[0].ndim - 2)
    return function(group, *parts)


def _stack(*leaves: Any) -> Any:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return jnp.stack(leaves)
    return np.stack(leaves)


class Product(Cone):
    """The Cartesian product of cones, whose vectors lie end to end.

    With the CPU's or the GPU's kernel, one call projects all the factors, and one more
    gives the derivative in the point. Otherwise the factors are padded to powers of two,
    and each size takes a call. Monotone and elliptic factors and your own take a call for
    each shape, as do `contains` and smoothing. The slopes of factors of one kind and shape
    are stacked into one leaf of the pytree.

    Examples:
        >>> K = cones.Product(cones.Zero(1), cones.SecondOrder(2))
        >>> print(K.dim, K.project([9.0, 0.0, 4.0]), K.dual)
        3 [0. 2. 2.] Product(Zero(1).dual, SecondOrder(2))
    """

    _children = ("_groups",)

    def __init__(self, *cones: Cone) -> None:
        if not cones:
            raise ValueError("cones is empty. For no constraint, use Zero(0).")
        groups: dict[Hashable, tuple[int, list[Cone]]] = {}
        indices = []
        for i, cone in enumerate(cones):
            check_cone(cone, f"cones[{i}]")
            leaves, structure = jax.tree.flatten(cone)
            key = hash(cone), structure, *map(np.shape, leaves)
            index, members = groups.setdefault(key, (len(groups), []))
            members.append(cone)
            indices.append(index)
        self._groups = tuple(jax.tree.map(_stack, *alike) for _, alike in groups.values())
        self._arrangement = _Arrangement(indices, [a[0].dim for _, a in groups.values()])

    @property
    def dim(self) -> int:  # type: ignore[override]
        return self._arrangement.dim

    @property
    def dual(self) -> Cone:
        return self._with_groups(group.dual for group in self._groups)

    def _with_groups(self, groups: Iterable[Cone]) -> Cone:
        product = copy.copy(self)
        product._groups = tuple(groups)
        return product

    def _factors(self) -> Iterator[Cone]:
        seen = [0] * len(self._groups)
        for index in self._arrangement.groups:
            yield jax.tree.map(lambda a, i=seen[index]: a[i], self._groups[index])
            seen[index] += 1

    def __repr__(self) -> str:
        if not all(np.ndim(leaf) for leaf in jax.tree.leaves(self)):  # placeholders
            return f"Product(of {self._groups})"
        return f"Product({', '.join(map(repr, self._factors()))})"

    def _map(self, function: Callable[..., Array], *arrays: Packed) -> list[Array]:
        """Applies `function` to each group."""
        return [
            _over_members(function, group, *parts)
            for group, *parts in zip(
                self._groups, *map(self._arrangement.split, arrays), strict=True
            )
        ]

    def _first_members(self) -> list[Cone]:
        return [jax.tree.map(lambda a: a[0], group) for group in self._groups]

    def _project(self, s: Array, dual: bool) -> Array:
        """One call takes the factors that a table can describe. The others follow."""
        by_group = [cone._factor_rows(dual) for cone in self._first_members()]
        names = (
            k._implementations()
            for k, a in zip(self._groups, by_group, strict=True)
            if a is not None
        )
        name = next(iter(next(filter(None, names), {resolve(None)})))
        apart = [
            i
            for i, rows in enumerate(by_group)
            if rows is None or not self._groups[i]._implementations() <= {name}
        ]
        for i in apart:
            by_group[i] = np.array([[BlockKind.FREE, self._groups[i].dim, 0, False]])
        arrangement = self._arrangement
        if len(apart) == len(self._groups):
            return arrangement.join(self._map(lambda k, a: k._project(a, dual), s))

        tabled = (Zero(k.dim) if i in apart else k for i, k in enumerate(self._groups))
        slopes = self._with_groups(tabled)._row_slopes(working_dtype(s.dtype))
        repeats = arrangement.repeats if slopes is None else 1
        pattern = arrangement.groups[: len(arrangement.groups) // repeats]
        table = FactorTable(np.concatenate([by_group[i] for i in pattern]))
        periods = s.reshape(*s.shape[:-1], repeats, table.dim)
        result = project_factors(table, name, periods, slopes).reshape(s.shape)
        for i in (i for i in apart if self._groups[i].dim):
            entries = arrangement.entries_of(i)
            part = _over_members(
                lambda k, a: k._project(a, dual), self._groups[i], take(s, entries)
            )
            result = _put(
                result, entries.ravel(), part.reshape(*s.shape[:-1], entries.size)
            )
        return result

    def _project_with(self, at: Operands, dual: bool) -> Packed:
        (s,) = at.point

        def of_group(group: Cone, part: Packed, weights: Packed | None = None) -> Packed:
            tau = at.smoothing
            if tau is not None and part.ndim > s.ndim:  # the members' axis is not mapped
                tau = spread(tau[..., None], part[..., :1])
            return group._project_with(
                Operands((part,), smoothing=tau, weights=weights), dual
            )

        weights = [] if at.weights is None else [spread(at.weights, s)]
        return self._arrangement.join(self._map(of_group, s, *weights))

    def _contains(self, s: Array, dual: bool, rtol: Tolerance, atol: Tolerance) -> Array:
        holds = self._map(lambda k, a: k._contains(a, dual, rtol, atol), s)
        return jnp.concatenate(holds, axis=-1).all(axis=-1)

    def _rows(self) -> Rows:
        by_group = [group._rows() for group in self._groups]
        by_factor = (by_group[index] for index in self._arrangement.groups)
        return Rows(*map(np.concatenate, zip(*by_factor, strict=True)))

    def _rescaled(self, factors: Array) -> Cone:
        rescale = jax.vmap(lambda cone, part: cone._rescaled(part))
        return self._with_groups(
            map(rescale, self._groups, self._arrangement.split(factors))
        )

    def _without_equations(self) -> Cone:
        rows = self._rows()
        is_kept = rows.rigidity != 1
        if (rows.entrywise & (rows.rigidity == 0))[is_kept].all():  # XLA can fuse this one
            return Nonnegative(int(is_kept.sum()))
        groups = [group._without_equations() for group in self._groups]
        product = copy.copy(self)
        product._groups = tuple(groups)
        order = self._arrangement.groups.tolist()
        product._arrangement = _Arrangement(order, [group.dim for group in groups])
        return product

    def _without_scales(self) -> Cone:
        return self._with_groups(group._without_scales() for group in self._groups)

    def _blocks(self) -> Blocks | None:
        by_group = [group._blocks() for group in self._groups]
        if any(blocks is None for blocks in by_group):
            return None
        return np.concatenate([by_group[index] for index in self._arrangement.groups])

    def _slope_ranks(self) -> np.ndarray:
        by_group = [cone._slope_ranks() for cone in self._first_members()]
        return np.concatenate([by_group[index] for index in self._arrangement.groups])

    def _row_slopes(self, dtype: np.dtype) -> Array | None:
        if all((cone._slope_ranks() < 0).all() for cone in self._first_members()):
            return None

        def of_group(group: Cone, count: int) -> Array | None:
            return jax.vmap(lambda cone: cone._row_slopes(dtype), axis_size=count)(group)

        counts = self._arrangement.counts
        parts = list(map(of_group, self._groups, counts))
        return self._arrangement.join(
            [
                jnp.ones((count, group.dim), dtype) if part is None else part
                for part, group, count in zip(parts, self._groups, counts, strict=True)
            ]
        )
