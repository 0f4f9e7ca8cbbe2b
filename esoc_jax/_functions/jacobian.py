"""The generalized Jacobian as an object. `_algorithms/jacobian.py` has its formula."""

from dataclasses import dataclass, field, replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._algorithms import Operands, Operation
from .._algorithms.operations import Ellipse
from .._arguments.axes import from_last, to_last
from .._arguments.checks import (
    as_axis,
    as_pair,
    check_shapes,
    floating_dtype,
)
from .._arguments.options import Arguments
from .._dispatch import check_implementation, resolve, run
from .derivative import run_differentiably
from .export import register_for_export

_ALL_AXES_FOLLOW = -1  # as `inner_axes`: the point is a vector, and the axis was 0


@register_for_export
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Jacobian:
    """The derivative of `project` at a batch of points, in O(p + q) numbers each.

    It is symmetric, so `mv` is also the product with its transpose. It is a pytree, which
    `vmap` and `scan` may stack along new leading axes.
    """

    __module__ = "esoc_jax._jacobian"  # the name in pickles and exports

    _at: Operands  # with the point's axis where the user had it
    _operation: Operation = field(metadata={"static": True})

    def _axis(self, dz: Array, dw: Array) -> int:
        """At one point, `axis=0` stays open until the tangent shows what follows it."""
        if self._operation.inner_axes != _ALL_AXES_FOLLOW:
            return -1 - self._operation.inner_axes
        is_stacked = self._at.point[0].ndim > 1
        return -1 if is_stacked else as_axis(0, dz, dw, "dz dw")

    def _operands(self, axis: int) -> Operands:
        """With their rows last."""
        at = self._at

        def lined_up(a: Array | None, like: Array) -> Array | None:
            if a is None or not 1 < a.ndim < like.ndim:
                return None if a is None else to_last(a, axis)
            stack = a.shape[:-1]  # the rows shared it, until it was stacked
            if a.shape != (*like.shape[: len(stack)], like.shape[axis]):
                raise ValueError(
                    f"This Jacobian holds slopes or scales of shape {a.shape} for an "
                    f"array of shape {like.shape}. Stack Jacobians along leading axes: use "
                    "out_axes=0."
                )
            return jnp.expand_dims(a, range(len(stack), like.ndim - 1))

        slopes, scales = map(lined_up, (at.slopes, at.scales), at.point)
        moved = jax.tree.map(
            partial(to_last, axis=axis), at._replace(slopes=None, parameters=at.smoothing)
        )
        parameters = moved.smoothing if scales is None else Ellipse(scales, moved.smoothing)
        return moved._replace(slopes=slopes, parameters=parameters)

    def __repr__(self) -> str:
        z, w = self._at.point
        return f"Jacobian(at z of shape {jnp.shape(z)}, w of shape {jnp.shape(w)})"

    def mv(self, dz: ArrayLike, dw: ArrayLike) -> tuple[Array, Array]:
        """The change `(dx, du)` for a change `(dz, dw)`. Batch axes broadcast."""
        dz, dw, _ = as_pair(dz, dw, None, "dz dw")
        return _multiply(self, dz, dw)

    def as_matrix(self) -> Array:
        """The dense matrix, of shape `(*batch, p + q, p + q)`, with `z` before `w`."""
        return _densify(self)


@jax.jit
def _multiply(matrix: Jacobian, dz: Array, dw: Array) -> tuple[Array, Array]:
    given = (a.shape for a in (dz, dw, *matrix._at.point))
    axis = matrix._axis(dz, dw)
    at, dz, dw = matrix._operands(axis), to_last(dz, axis), to_last(dw, axis)
    check_shapes(dz, dw, "dz dw", axis)
    z, w = at.point
    try:
        jnp.broadcast_shapes(z.shape[:-1], dz.shape[:-1], dw.shape[:-1])
        fits = (dz.shape[-1], dw.shape[-1]) == (z.shape[-1], w.shape[-1])
    except ValueError:
        fits = False
    if not fits:
        raise ValueError(
            "dz and dw have shapes {} and {}, but the Jacobian was taken at z and w of "
            "shapes {} and {}. Their last axes, or `axis`, must be equal and the others "
            "must broadcast.".format(*given)
        )
    tangent = (dz.astype(z.dtype), dw.astype(z.dtype))
    operation = replace(matrix._operation, inner_axes=-1 - axis)
    dx, du = run(operation, at._replace(tangent=tangent)).primal
    dtype = floating_dtype(z, dz, dw)
    return from_last((dx.astype(dtype), du.astype(dtype)), axis)


@jax.jit
def _densify(matrix: Jacobian) -> Array:
    axis = matrix._axis(*matrix._at.point)
    z, w = (to_last(a, axis) for a in matrix._at.point)

    def column(unit: Array) -> Array:
        image = matrix.mv(*jnp.split(unit, [z.shape[-1]]))
        return jnp.concatenate([to_last(a, axis) for a in image], axis=-1)

    return jax.vmap(column, out_axes=-1)(jnp.eye(z.shape[-1] + w.shape[-1], dtype=z.dtype))


@partial(jax.jit, static_argnums=(0, 1))
def _linearize(implementation: str | None, axis: int, given: Arguments) -> Jacobian:
    at = given.aligned(axis)
    p = at.point[0].shape[-1]
    operation = Operation(given.kind, "none", p, resolve(implementation), True, -1 - axis)
    if given.kind == "project":
        residuals = run(operation, lax.stop_gradient(at)).residuals
    else:  # unlike an active set, these roots move with the point
        residuals = run_differentiably(operation, at).residuals
    at = from_last(at._replace(active_set=residuals), axis)
    return Jacobian(at, operation.linearized())


def jacobian(
    z: ArrayLike,
    w: ArrayLike,
    *,
    slopes: ArrayLike | None = None,
    scales: ArrayLike | None = None,
    axis: int = -1,
    smoothing: ArrayLike | None = None,
    implementation: str | None = None,
) -> Jacobian:
    """The generalized Jacobian of `project` in `(z, w)`, as `jax.jvp` applies it.

    The arguments are those of `project`.

    Returns:
        An object with the methods `mv(dz, dw)` and `as_matrix()`.

    Examples:
        >>> J = esoc.jacobian([1.0, 7.0], [3.0, 4.0])
        >>> print(*J.mv([1.0, 0.0], [0.0, 0.0]))
        [0.5 0. ] [0.3 0.4]
    """
    check_implementation(implementation)
    given = Arguments.checked(z, w, slopes, scales, smoothing)
    matrix = _linearize(implementation, given.from_the_end(axis), given)
    if axis == 0 and matrix._at.point[0].ndim == 1:
        return Jacobian(matrix._at, replace(matrix._operation, inner_axes=_ALL_AXES_FOLLOW))
    return matrix
