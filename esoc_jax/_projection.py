"""The projections, and the one rule that differentiates them."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.typing import ArrayLike

from ._algorithms import Operands, Operation, Part, Point, Results
from ._algorithms.jacobian import slope_terms
from ._arguments import as_pair, normalize
from ._dispatch import check_implementation, run
from ._numerics import norm, widen

Pair = tuple[Array, Array]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def project_point(operation: Operation, point: Point, slopes: Array | None) -> Results:
    """Runs a projection on an aligned point."""
    return run(operation, Operands(point, slopes))


@partial(project_point.defjvp, symbolic_zeros=True)
def _project_point_jvp(operation: Operation, primals: Any, tangents: Any) -> Any:
    (point, slopes), (tangent, d_slopes) = primals, tangents
    # Through project_point again, so that this rule can itself be differentiated.
    results = project_point(replace(operation, active_set=True), point, slopes)
    at = Operands(point, slopes, lax.stop_gradient(results.active_set))
    tangent = tuple(
        jnp.zeros_like(a) if isinstance(da, SymbolicZero) else da
        for a, da in zip(point, tangent, strict=True)
    )
    moved, carried = tangent, None
    if d_slopes is not None and not isinstance(d_slopes, SymbolicZero):
        shift, carried = slope_terms(operation, at, d_slopes)
        moved = _add(tangent, shift)
        if operation.negate:  # the product below is then I - J, whose I saw the shift
            carried = tuple(-a for a in _add(carried, shift))

    product = run(operation.linearized(), at._replace(tangent=moved))
    change = product.dual if operation.negate else product.primal
    if carried is not None:
        change = _add(change, carried)
    d_dual = change
    if operation.part == "both":
        d_dual = tuple(a - b for a, b in zip(change, tangent, strict=True))

    if not operation.active_set:
        results = results._replace(active_set=None)
    return results, Results(
        change if operation.has_primal else None,
        d_dual if operation.has_dual else None,
        zero_from_primal(results.active_set, symbolic_zeros=True),
    )


def _add(first: Point, second: Point) -> Point:
    return tuple(a + b for a, b in zip(first, second, strict=True))


@partial(jax.jit, static_argnums=(0, 1))
def _project(
    part: Part, implementation: str | None, z: Array, w: Array, slopes: Array | None
) -> Any:
    point, slopes = normalize(z, w, slopes)
    operation = Operation("project", part, z.shape[-1], implementation)
    return project_point(operation, point, slopes)


def project(
    z: ArrayLike,
    w: ArrayLike,
    *,
    slopes: ArrayLike | None = None,
    implementation: str | None = None,
) -> Pair:
    r"""Projects onto the extended second order cone.

    $$\min_{x, u} \|x - z\|^2 + \|u - w\|^2
    \quad \text{subject to} \quad x_i \ge a_i \|u\| \text{ for every } i.$$

    Args:
        z: Shape `(..., p)`, with `p >= 1`. An entry of `+inf` masks its constraint.
        w: Shape `(..., q)`, with `q >= 0`. Its leading axes broadcast with `z`'s.
        slopes: The positive $a_i$: a scalar, or an array that broadcasts against `z`.
            `None` means 1. Slopes are differentiable, and do not affect the dtype.
        implementation: `"xla"`, `"native"` or `"pallas"`. `None` takes the best one
            for the platform that the code is compiled for.

    Returns:
        The nearest point `(x, u)` of the cone.

    Examples:
        >>> x, u = esoc.project(jnp.array([0.0, 7.0]), jnp.array([3.0, 4.0]))
        >>> print(x, u)
        [2.5 7. ] [1.5 2. ]

    References:
        O. P. Ferreira and S. Z. Németh, *How to project onto extended second order
        cones*, 2016, Theorem 1.
    """
    check_implementation(implementation)
    return _project("primal", implementation, *as_pair(z, w, slopes)).primal


def project_dual(
    z: ArrayLike,
    w: ArrayLike,
    *,
    slopes: ArrayLike | None = None,
    implementation: str | None = None,
) -> Pair:
    r"""Projects onto the dual cone.

    $$\min_{y, v} \|y - z\|^2 + \|v - w\|^2
    \quad \text{subject to} \quad y \ge 0, \quad \sum_i a_i y_i \ge \|v\|.$$

    The arguments are those of `project`, but here `z_i = -inf` masks an entry, which
    comes back as 0.

    Returns:
        The nearest point `(y, v)` of the dual cone.

    Examples:
        >>> y, v = esoc.project_dual(jnp.array([-6.0, 2.0]), jnp.array([3.0, 4.0]))
        >>> print(y, v)
        [0.  3.5] [2.1 2.8]
    """
    check_implementation(implementation)
    return _project("dual", implementation, *as_pair(z, w, slopes)).dual


def decompose(
    z: ArrayLike,
    w: ArrayLike,
    *,
    slopes: ArrayLike | None = None,
    implementation: str | None = None,
) -> tuple[Pair, Pair]:
    r"""Moreau's decomposition, from one solve.

    $$(z, w) = (x, u) - (y, v), \qquad (x, u) \perp (y, v).$$

    The arguments are those of `project`.

    Returns:
        `(x, u) = project(z, w)` and `(y, v) = project_dual(-z, -w)`.

    Examples:
        >>> (x, u), (y, v) = esoc.decompose([1.0, 7.0], [3.0, 4.0])
        >>> print(x - y, u - v)
        [1. 7.] [3. 4.]
    """
    check_implementation(implementation)
    results = _project("both", implementation, *as_pair(z, w, slopes))
    return results.primal, results.dual


@partial(jax.jit, static_argnums=0)
def _distance(
    implementation: str | None, z: Array, w: Array, slopes: Array | None
) -> Array:
    (z, w), slopes = normalize(z, w, slopes)
    polar = _project("dual", implementation, -widen(z), -widen(w), slopes).dual
    return norm(*polar).astype(z.dtype)


def distance(
    z: ArrayLike,
    w: ArrayLike,
    *,
    slopes: ArrayLike | None = None,
    implementation: str | None = None,
) -> Array:
    """The Euclidean distance to the cone. On the cone its derivatives are zero.

    The arguments are those of `project`.

    Returns:
        An array with the batch shape of `z` and `w`.

    Examples:
        >>> print(esoc.distance([-4.0], [3.0]))
        5.0
    """
    check_implementation(implementation)
    return _distance(implementation, *as_pair(z, w, slopes))
