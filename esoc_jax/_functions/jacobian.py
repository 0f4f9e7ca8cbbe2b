"""The generalized Jacobian as an object. `_algorithms/jacobian.py` has its formula."""

from dataclasses import dataclass, field, replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._algorithms import Operands, Operation
from .._arguments.axes import from_last, to_last
from .._arguments.checks import (
    as_axis,
    as_pair,
    as_smoothing,
    attach_smoothing,
    check_shapes,
    floating_dtype,
    normalize,
)
from .._dispatch import check_implementation, resolve, run
from .derivative import run_differentiably
from .export import register_for_export


@register_for_export
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Jacobian:
    """The derivative of `project` at a batch of points, in O(p + q) numbers each.

    It is a pytree, and symmetric, so `mv` is also the product with its transpose.
    """

    __module__ = "esoc_jax._jacobian"  # the name in pickles and exports

    _at: Operands  # with the point's axis where the user had it
    _operation: Operation = field(metadata={"static": True})

    @property
    def _axis(self) -> int:
        return -1 - self._operation.inner_axes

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
    at, dz, dw = jax.tree.map(partial(to_last, axis=matrix._axis), (matrix._at, dz, dw))
    check_shapes(dz, dw, "dz dw")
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
    dx, du = run(matrix._operation, at._replace(tangent=tangent)).primal
    dtype = floating_dtype(z, dz, dw)
    return from_last((dx.astype(dtype), du.astype(dtype)), matrix._axis)


@jax.jit
def _densify(matrix: Jacobian) -> Array:
    z, w = (to_last(a, matrix._axis) for a in matrix._at.point)

    def column(unit: Array) -> Array:
        image = matrix.mv(*jnp.split(unit, [z.shape[-1]]))
        return jnp.concatenate([to_last(a, matrix._axis) for a in image], axis=-1)

    return jax.vmap(column, out_axes=-1)(jnp.eye(z.shape[-1] + w.shape[-1], dtype=z.dtype))


@partial(jax.jit, static_argnums=(0, 1))
def _linearize(
    implementation: str | None,
    axis: int,
    arrays: tuple[Array, Array, Array | None],
    smoothing: Array | None,
) -> Jacobian:
    at = Operands(*normalize(*arrays, axis=axis))
    p = at.point[0].shape[-1]
    operation = Operation("project", "none", p, resolve(implementation), True, -1 - axis)
    if smoothing is None:
        residuals = run(operation, lax.stop_gradient(at)).residuals
    else:  # unlike an active set, the smoothed root moves with the point
        at = Operands(*attach_smoothing(at.point, at.slopes, smoothing, axis))
        operation = replace(operation, kind="smoothed")
        residuals = run_differentiably(operation, at).residuals
    at = from_last(at._replace(active_set=residuals), axis)
    return Jacobian(at, operation.linearized())


def jacobian(
    z: ArrayLike,
    w: ArrayLike,
    *,
    slopes: ArrayLike | None = None,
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
    z, w, _ = checked = as_pair(z, w, slopes)
    smoothing = as_smoothing(smoothing, floating_dtype(z, w))
    return _linearize(implementation, as_axis(axis, z, w), checked, smoothing)
