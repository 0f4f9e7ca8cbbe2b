"""Moves the axis that holds a point to the end, where the kernels take it, and back."""

import operator
from collections.abc import Mapping
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Tree = TypeVar("Tree")


def from_the_end(axis: int, arrays: Mapping[str, Array]) -> int:
    """`axis` as a negative number, which broadcasting leaves alone.

    A vector is one point, whatever the axis.
    """
    try:
        axis = operator.index(axis)
    except TypeError:
        raise TypeError(
            f"axis is {axis!r}, but it must be one whole number known before tracing. Pass "
            "a Python int, and reshape to join several axes."
        ) from None
    if axis == -1:
        return axis
    ranks = {name: a.ndim for name, a in arrays.items() if a.ndim > 1}
    ranks = ranks or dict.fromkeys(arrays, 1)
    for name, rank in ranks.items():
        if not -rank <= axis < rank:
            raise ValueError(
                f"axis is {axis}, but {name} has shape {arrays[name].shape}. Pass a number "
                f"from {-rank} to {rank - 1}."
            )
    if axis >= 0 and len(set(ranks.values())) > 1:
        shapes = " and ".join(f"{name} has shape {arrays[name].shape}" for name in ranks)
        raise ValueError(
            f"axis is {axis}, which is ambiguous, as {shapes}. Count it from the end, with "
            "a negative number."
        )
    return axis if axis < 0 else axis - max(ranks.values())


def to_last(a: Array, axis: int) -> Array:
    if axis == -1 or a.ndim <= 1:
        return a
    return jnp.moveaxis(jnp.expand_dims(a, range(-axis - a.ndim)), axis, -1)


def parameter_to_last(a: Array, axis: int, rank: int) -> Array:
    """Slopes or bounds such as (p, 1, 1) become (p,), which all rows share."""
    a = to_last(a, axis)
    is_shared = 1 < a.ndim <= rank and all(size == 1 for size in a.shape[:-1])
    return a.reshape(-1) if is_shared else a


def from_last(tree: Tree, axis: int) -> Tree:
    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, axis) if a.ndim > 1 else a, tree)
