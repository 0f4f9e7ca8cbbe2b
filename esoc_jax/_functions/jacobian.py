"""The generalized Jacobian as an object."""

from dataclasses import dataclass, field, replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._algorithms import Operands, Operation
from .._algorithms.families import family_of
from .._arguments import aligned, read
from .._arguments.arrays import as_pair, floating_dtype
from .._arguments.axes import from_last, from_the_end, to_last
from .._arguments.passage import check_shapes
from .._dispatch import check_implementation, resolve, run
from .._stored import jacobians as stored
from .._stored import register_for_export
from .derivative import run_differentiably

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

    _at: stored.Operands  # with the point's axis where the user had it
    _operation: stored.Operation = field(metadata={"static": True})

    def _axis(self, dz: Array, dw: Array) -> int:
        """At one point, `axis=0` stays open until the tangent shows what follows it."""
        if self._operation.inner_axes != _ALL_AXES_FOLLOW:
            return -1 - self._operation.inner_axes
        is_stacked = self._at.point[0].ndim > 1
        return -1 if is_stacked else from_the_end(0, {"dz": dz.shape, "dw": dw.shape})

    def _operands(self, axis: int) -> Operands:
        """With their rows last."""
        at = stored.from_store(self._at)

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
        others = at._replace(slopes=None, scales=None)
        moved = jax.tree.map(partial(to_last, axis=axis), others)
        return moved._replace(slopes=slopes, scales=scales)

    def __repr__(self) -> str:
        z, w = self._at.point
        return f"Jacobian(at z of shape {jnp.shape(z)}, w of shape {jnp.shape(w)})"

    def mv(self, dz: ArrayLike, dw: ArrayLike) -> tuple[Array, Array]:
        """The change `(dx, du)` for a change `(dz, dw)`. Batch axes broadcast."""
        return _multiply(self, *as_pair(dz, dw, "dz dw"))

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
    p, name = matrix._operation.p, matrix._operation.implementation
    operation = Operation(family_of(at), "product", "primal", p, name, False, -1 - axis)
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


@partial(jax.jit, static_argnums=(0, 2))
def _linearize(implementation: str | None, given: Operands, axis: int) -> Jacobian:
    at, name = aligned(given, axis), resolve(implementation)
    family, p = family_of(at), at.point[0].shape[-1]
    operation = Operation(family, "solve", "none", p, name, True, -1 - axis)
    if family.change:
        root = run_differentiably(operation, at).residuals
    else:
        root = run(operation, lax.stop_gradient(at)).residuals
    at = from_last(at._replace(root=root), axis)
    return Jacobian(*stored.to_store(at, p, name, -1 - axis))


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
    given = read(z, w, axis, slopes=slopes, scales=scales, smoothing=smoothing)
    matrix = _linearize(implementation, *given)
    if axis == 0 and matrix._at.point[0].ndim == 1:
        return Jacobian(matrix._at, replace(matrix._operation, inner_axes=_ALL_AXES_FOLLOW))
    return matrix
