"""Moves the axis that holds a point to the end, where the kernels take it, and back."""

import operator
from collections.abc import Mapping
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Tree = TypeVar("Tree")
Shape = tuple[int, ...]


def from_the_end(axis: int, *groups: Mapping[str, Shape]) -> int:
    """`axis` as a negative number, which broadcasting leaves alone.

    A vector is one point, whatever the axis. So the axis counts in the first group of named
    shapes that holds more than vectors.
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
    batched = ({name: a for name, a in each.items() if len(a) > 1} for each in groups)
    shapes = next(filter(None, batched), groups[0])
    ranks = {name: max(len(shape), 1) for name, shape in shapes.items()}
    for name, rank in ranks.items():
        if not -rank <= axis < rank:
            raise ValueError(
                f"axis is {axis}, but {name} has shape {shapes[name]}. Pass a number from "
                f"{-rank} to {rank - 1}."
            )
    if axis >= 0 and len(set(ranks.values())) > 1:
        listed = " and ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"axis is {axis}, which is ambiguous, as {listed}. Count it from the end, with "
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


def shape_from_last(shape: Shape, axis: int) -> Shape:
    """The shape as the user knows it, for a message."""
    place = max(len(shape) + axis, 0)
    return (*shape[:place], *shape[-1:], *shape[place:-1])
