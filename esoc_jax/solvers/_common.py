"""Checks and small helpers that both solvers use."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arguments import as_real_array
from ..cones import Cone
from ..cones._base import check_cone

RUNNING = -1  # a status that users never see


def as_vector(value: Any, name: str) -> Array:
    vector = as_real_array(value, name)
    if vector.ndim != 1:
        raise ValueError(
            f"{name} has shape {vector.shape}, but it must be a vector. To solve a batch "
            "of problems, use jax.vmap."
        )
    return vector


def as_dynamic_cone(cone: Cone, size: int, name: str) -> Cone:
    """The cone with array leaves, so that a new slope does not compile again."""
    check_cone(cone, "cone")
    if cone.dim != size:
        raise ValueError(
            f"cone has dim {cone.dim}, but {name} has {size} entries. Give the cone one "
            "entry for each; Zero(k).dual leaves k of them free."
        )
    return jax.tree.map(jnp.asarray, cone)


def as_positive(value: Any, name: str, dtype: Any) -> Array:
    array = as_real_array(value, name)
    is_traced = isinstance(value, jax.core.Tracer)
    if array.ndim or not (is_traced or 0 < np.asarray(value) < np.inf):
        raise ValueError(f"{name} is {value}. Pass one positive, finite number.")
    return array.astype(dtype)


def largest(a: Array) -> Array:
    return jnp.max(jnp.abs(a), initial=0)


def all_finite(tree: Any) -> Array:
    leaves = jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array))
    return jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in leaves]))


def stop_gradient(tree: Any) -> Any:
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)


def select(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
