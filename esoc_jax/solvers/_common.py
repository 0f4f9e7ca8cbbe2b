"""Checks and small helpers that both solvers use."""

import functools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._arguments.arrays import as_real_array
from .._base.shapes import Bool
from ..cones import Cone
from ..cones._base import check_cone
from ._constants import FLOOR_BY_BITS, RESIDUE_BY_BITS

T = TypeVar("T")
# Statuses that users never see. Each is the negative of the `Reason` that they get instead.
RUNNING, STALLED, FAILED_FACTORIZATION = -1, -2, -3


def by_bits(pair: tuple[T, T], dtype: DTypeLike) -> T:
    """The first for float64, and the second for float32."""
    return pair[np.dtype(dtype) == np.float32]


def as_vector(value: object, name: str) -> Array:
    vector = as_real_array(value, name)
    if vector.ndim != 1:
        raise ValueError(
            f"{name} has shape {vector.shape}, but it must be a vector. To solve a batch "
            "of problems, use jax.vmap."
        )
    return vector


def as_dynamic_cone(cone: Cone, dim: int, name: str, dtype: np.dtype) -> Cone:
    """The cone with array leaves, so that a new slope does not compile again."""
    check_cone(cone, "cone")
    if cone.dim != dim:
        raise ValueError(
            f"cone has dim {cone.dim}, but {name} has {dim} entries. Give the cone one "
            "entry for each; Zero(k).dual leaves k of them free."
        )
    cone._check_for(dtype)
    return jax.tree.map(jnp.asarray, cone)


def as_positive(value: ArrayLike, name: str, dtype: DTypeLike) -> Array:
    array = as_real_array(value, name)
    is_traced = isinstance(value, jax.core.Tracer)
    if array.ndim or not (is_traced or 0 < np.asarray(value) < np.inf):
        raise ValueError(f"{name} is {value}. Pass one positive, finite number.")
    return array.astype(dtype)


def largest(a: Array) -> Array:
    return jnp.max(jnp.abs(a), initial=0)


def significant(sizes: Array, eps: float) -> Array:
    """Which sizes are neither zero nor the residue of a rounded sum, as 0.1 + 0.2 - 0.3."""
    return sizes > max(4 * eps, RESIDUE_BY_BITS[0]) * jnp.minimum(largest(sizes), 1)


def unit(at_solution: Array, *data: Array) -> Array:
    """The larger of a size and the smallest nonzero datum, but at most 1."""
    smallest = [jnp.min(jnp.abs(a), initial=1, where=a != 0) for a in data]
    return jnp.clip(at_solution, functools.reduce(jnp.minimum, smallest), 1)


def with_floor(constant: Array, unit: Array) -> Array:
    """The size of a row's constant term, or a floor if that is zero or a mere residue."""
    residue, floor = (by_bits(a, constant.dtype) for a in (RESIDUE_BY_BITS, FLOOR_BY_BITS))
    return jnp.where(jnp.abs(constant) > residue * unit, jnp.abs(constant), floor * unit)


def quotient(a: Array, b: Array) -> Array:
    """a / b, or 0 where b is."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


def all_finite(tree: object) -> Array:
    leaves = jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array))
    return functools.reduce(jnp.logical_and, [jnp.isfinite(leaf).all() for leaf in leaves])


def finite_part(a: Array) -> Array:
    return jnp.where(jnp.isfinite(a), a, 0)


def stop_gradient(tree: T) -> T:
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)


def select(condition: Array, first: T, second: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def random_signs(count: int, like: Array) -> np.ndarray:
    """The same on every call."""
    return np.random.default_rng(0).choice([-1, 1], (count, like.size)).astype(like.dtype)


def mean_within(starts: np.ndarray, a: Array) -> Array:
    """Each entry becomes the mean of its run. `starts` marks the first entry of each."""
    if starts.all():
        return a
    segments = np.cumsum(starts) - 1
    sizes = np.bincount(segments).astype(a.dtype)
    return (jax.ops.segment_sum(a, segments, len(sizes)) / sizes)[segments]


def cast(tree: T, dtype: DTypeLike) -> T:
    """Every floating array."""
    return jax.tree.map(lambda a: a.astype(dtype) if eqx.is_inexact_array(a) else a, tree)


def whole(tree: T) -> T:
    """Places every array, unsplit, on the current mesh if that has explicit axes.

    Constants come with no mesh, and `vmap` over such an axis fails when a loop starts from
    one, or when it is concatenated.
    """
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return tree
    return jax.tree.map(
        lambda a: jax.sharding.reshard(a, jax.P()) if eqx.is_array(a) else a, tree
    )


def while_loop(goes_on: Callable[[T], Array], advance: Callable[[T], T], start: T) -> T:
    return jax.lax.while_loop(goes_on, advance, whole(start))


@jax.custom_batching.custom_vmap
def anywhere(condition: Bool[Array, "..."]) -> Bool[Array, ""]:
    """True if it holds for any member of any batch that this is mapped over."""
    return jnp.any(condition)


anywhere.def_vmap(lambda _, __, condition: (anywhere(condition), False))
