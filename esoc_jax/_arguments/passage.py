"""The one pass from a user's arguments to `Operands`: convert, check, align.

`read` converts, and checks what needs concrete values, so it comes before `jax.jit`.
`aligned` needs only shapes, and is traced. A cone ends the same pass with `attach`.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .alignment import align, whole_rows
from .arrays import as_pair, floating_dtype
from .axes import Shape, from_the_end, parameter_to_last, shape_from_last, to_last
from .bounds import NO_BOUNDS, check_bounds
from .operands import Operands
from .options import OPTIONS, read_options

_LENGTHS = {"z": "p", "w": "q", "s": "dim"}


def read(
    z: ArrayLike, w: ArrayLike, axis: int, names: str = "z w", **options: Any
) -> tuple[Operands, int]:
    """The arrays as the user shaped them, and the axis counted from the end."""
    point = z, w = as_pair(z, w, names)
    shapes = dict(zip(names.split(), (z.shape, w.shape), strict=True))
    if all(each is None for each in options.values()):  # the rest would slow an eager call
        return Operands(point), from_the_end(axis, shapes)
    dtype = floating_dtype(z, w)
    arrays = read_options(dtype, **options)
    # If z and w are vectors, the batch comes from the options that broadcast with them.
    axis = from_the_end(
        axis,
        shapes,
        {k: a.shape for k, a in arrays.items() if OPTIONS[k].beside != "row"},
        {
            f"the result, given {k},": (*a.shape, *z.shape)
            for k, a in arrays.items()
            if OPTIONS[k].beside == "row" and a.shape != (1,)
        },
    )
    if arrays.keys() & NO_BOUNDS:
        check_bounds(options, z, dtype, axis)
    return Operands(point, **arrays), axis


def aligned(given: Operands, axis: int = -1, names: str = "z w") -> Operands:
    z, w = (to_last(a, axis) for a in given.point)
    check_shapes(z, w, names, axis)
    dtype = floating_dtype(z, w)
    options = (
        NO_BOUNDS | given.options if given.options.keys() & NO_BOUNDS else given.options
    )
    return attach(
        Operands((z.astype(dtype), w.astype(dtype))), z.shape[-1], axis, **options
    )


def attach(at: Operands, p: int, axis: int = -1, **options: Any) -> Operands:
    """Adds options to operands whose rows have been moved to the end from this axis."""
    dim, dtype = sum(a.shape[-1] for a in at.point), at.point[0].dtype
    batch = jnp.broadcast_shapes(*(a.shape[:-1] for a in at.point))
    for name, value in options.items():
        if value is None:
            continue
        option = OPTIONS[name]
        a: Any = option.cast(jnp.asarray(value), dtype)
        if option.beside == "row":
            a = _for_each_row(a, name, batch, axis)
        elif option.keeps_scalar and a.size == 1 and a.ndim <= len(batch) + 1:
            a = a.reshape(1)
        else:
            length = {"z": p, "w": dim - p, "s": dim}[option.beside]
            a = _for_each_entry(a, name, (*batch, length), axis)
        at, batch = at._replace(**{name: a}), jnp.broadcast_shapes(batch, a.shape[:-1])
    # Under shard_map, even a shared option has a say in the axes along which rows vary.
    return align(at)._replace(**{name: getattr(at, name) for name in at.shared})


def check_shapes(z: Array, w: Array, names: str = "z w", axis: int = -1) -> None:
    """For arrays that were moved to the end from this axis."""
    z_name, w_name = names.split()
    layout = (
        f"The last axis, or `axis`, holds one point: {z_name} is (..., p) and {w_name} is "
        f"(..., q). For the second order cone, pass {z_name}[..., None]."
    )
    for name, array in ((z_name, z), (w_name, w)):
        if array.ndim == 0:
            raise ValueError(f"{name} is a scalar, and has no last axis. {layout}")
    if z.shape[-1] == 0:
        raise ValueError(
            f"{z_name} has shape {shape_from_last(z.shape, axis)}, so p = 0, but the cone "
            f"needs p >= 1. For no constraint, pass one entry of +inf. ({w_name} may be "
            "empty.)"
        )
    try:
        jnp.broadcast_shapes(z.shape[:-1], w.shape[:-1])
    except ValueError:
        raise ValueError(
            f"{z_name} has batch shape {z.shape[:-1]} and {w_name} has batch shape "
            f"{w.shape[:-1]}, which do not broadcast. {layout}"
        ) from None


def _for_each_entry(given: Array, name: str, shape: Shape, axis: int) -> Array:
    """As a vector, or with batch axes. `shape` is that of the array that it lies beside."""
    a, beside = parameter_to_last(given, axis, len(shape)), OPTIONS[name].beside
    try:
        fits = jnp.broadcast_shapes(a.shape, shape)[-1] == shape[-1]
    except ValueError:
        fits = False
    if not fits:
        by_row = f"{name}[..., None]" if axis == -1 else f"expand_dims({name}, {axis})"
        raise ValueError(
            f"{name} has shape {given.shape}, which does not broadcast to one number for "
            f"each entry of {beside}, {shape_from_last(shape, axis)}. Pass a scalar, "
            f"{_LENGTHS[beside]} = {shape[-1]} numbers, or {by_row} for one number a row."
        )
    return whole_rows(jnp.broadcast_to(a, (*a.shape[:-1], shape[-1])))


def _for_each_row(a: Array, name: str, batch: Shape, axis: int) -> Array:
    """As (..., 1)."""
    given = a.shape
    if -axis <= a.ndim == len(batch) + 1 and given[axis] == 1:  # as from keepdims=True
        a = jnp.squeeze(a, axis)
    try:
        jnp.broadcast_shapes(a.shape, batch)
    except ValueError:
        raise ValueError(
            f"{name} has shape {given}, which does not broadcast with the batch shape "
            f"{batch}. Pass a scalar, or one number for each point."
        ) from None
    return a[..., None]
