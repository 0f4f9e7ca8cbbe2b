"""The generalized Jacobian as an object. `_algorithms/jacobian.py` has its formula."""

from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._algorithms import Operands, Operation
from .._arguments.checks import as_pair, check_shapes, floating_dtype, normalize
from .._dispatch import check_implementation, resolve, run
from .export import register_for_export


@register_for_export
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Jacobian:
    """The derivative of `project` at a batch of points, in O(p + q) numbers each.

    It is a pytree, and symmetric, so `mv` is also the product with its transpose.
    """

    __module__ = "esoc_jax._jacobian"  # the name in pickles and exports

    _at: Operands
    _operation: Operation = field(metadata={"static": True})

    def __repr__(self) -> str:
        z, w = self._at.point
        return f"Jacobian(at z of shape {jnp.shape(z)}, w of shape {jnp.shape(w)})"

    def mv(self, dz: ArrayLike, dw: ArrayLike) -> tuple[Array, Array]:
        """The change `(dx, du)` for a change `(dz, dw)`. Leading axes broadcast."""
        dz, dw, _ = as_pair(dz, dw, None, "dz dw")
        return _multiply(self, dz, dw)

    def as_matrix(self) -> Array:
        """The dense matrix, of shape `(..., p + q, p + q)`, with `z` before `w`."""
        return _densify(self)


@jax.jit
def _multiply(matrix: Jacobian, dz: Array, dw: Array) -> tuple[Array, Array]:
    check_shapes(dz, dw, "dz dw")
    z, w = matrix._at.point
    try:
        jnp.broadcast_shapes(z.shape[:-1], dz.shape[:-1], dw.shape[:-1])
        fits = (dz.shape[-1], dw.shape[-1]) == (z.shape[-1], w.shape[-1])
    except ValueError:
        fits = False
    if not fits:
        raise ValueError(
            f"dz and dw have shapes {dz.shape} and {dw.shape}, but the Jacobian was taken "
            f"at z and w of shapes {z.shape} and {w.shape}. Their last axes must be equal "
            "and the others must broadcast."
        )
    tangent = (dz.astype(z.dtype), dw.astype(z.dtype))
    dx, du = run(matrix._operation, matrix._at._replace(tangent=tangent)).primal
    dtype = floating_dtype(z, dz, dw)
    return dx.astype(dtype), du.astype(dtype)


@jax.jit
def _densify(matrix: Jacobian) -> Array:
    z, w = matrix._at.point
    basis = jnp.eye(z.shape[-1] + w.shape[-1], dtype=z.dtype)
    images = jax.vmap(matrix.mv, out_axes=-1)(*jnp.split(basis, [z.shape[-1]], axis=1))
    return jnp.concatenate(images, axis=-2)


@partial(jax.jit, static_argnums=0)
def _linearize(
    implementation: str | None, z: Array, w: Array, slopes: Array | None
) -> Jacobian:
    at = Operands(*normalize(z, w, slopes))
    operation = Operation(
        "project", "none", z.shape[-1], resolve(implementation), residuals=True
    )
    active_set = run(operation, lax.stop_gradient(at)).residuals
    return Jacobian(at._replace(active_set=active_set), operation.linearized())


def jacobian(
    z: ArrayLike,
    w: ArrayLike,
    *,
    slopes: ArrayLike | None = None,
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
    return _linearize(implementation, *as_pair(z, w, slopes))
