"""The projections and the distance, as users call them."""

from functools import partial
from typing import Any

import jax
from jax import Array
from jax.typing import ArrayLike

from .._algorithms import Operation, Part, Results
from .._arguments.axes import from_last
from .._arguments.options import Arguments
from .._base.shapes import Float, Pair
from .._dispatch import check_implementation, resolve
from .derivative import distance_with_scales, run_differentiably


@partial(jax.jit, static_argnums=(0, 1, 2))
def _compiled(
    part: Part, implementation: str | None, axis: int, given: Arguments
) -> Results:
    """With no part, the distance."""
    at, kind = given.aligned(axis), "distance" if part == "none" else given.kind
    p = at.point[0].shape[-1]
    operation = Operation(kind, part, p, resolve(implementation), inner_axes=-1 - axis)
    if part != "none":
        return from_last(run_differentiably(operation, at), axis)
    if given.scales is not None:
        return Results(value=distance_with_scales(operation, at))
    return Results(value=run_differentiably(operation, at).value[..., 0])


def _call(part: Part, implementation: str | None, axis: int, *arrays: Any) -> Results:
    check_implementation(implementation)
    given = Arguments.checked(*arrays)
    return _compiled(part, implementation, given.from_the_end(axis), given)


def project(
    z: ArrayLike,
    w: ArrayLike,
    *,
    slopes: ArrayLike | None = None,
    scales: ArrayLike | None = None,
    axis: int = -1,
    smoothing: ArrayLike | None = None,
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
        scales: Positive $d_j$ that make the norm $\|d u\|$, for an elliptic cone: a scalar,
            or an array that broadcasts against `w`. They are differentiable too.
        axis: The axis of `z` and `w` that holds a point. A vector, whether of slopes or
            as `z` or `w`, always lies along it.
        smoothing: A positive $\tau$, in the units of `z` and `w`, for the smoothed
            projection: it is to the projection what softplus is to ReLU. A scalar, or
            an array with the batch shape. It may be traced and differentiated. `None`
            is the exact projection.
        implementation: `"xla"`, `"native"` or `"pallas"`. `None` takes the best one
            for the platform that the code is compiled for, unless
            `default_implementation` names one.

    Returns:
        The nearest point `(x, u)` of the cone.

    Examples:
        >>> x, u = esoc.project(jnp.array([0.0, 7.0]), jnp.array([3.0, 4.0]))
        >>> print(x, u)
        [2.5 7. ] [1.5 2. ]
        >>> x, u = esoc.project([1.0, 7.0], [3.0, 4.0], smoothing=1.0)
        >>> print(x.round(2), u.round(2))
        [3.21 7.12] [1.68 2.25]

    References:
        O. P. Ferreira and S. Z. Németh, *How to project onto extended second order
        cones*, 2016, Theorem 1.
    """
    return _call("primal", implementation, axis, z, w, slopes, scales, smoothing).primal


def project_dual(
    z: ArrayLike,
    w: ArrayLike,
    *,
    slopes: ArrayLike | None = None,
    scales: ArrayLike | None = None,
    axis: int = -1,
    smoothing: ArrayLike | None = None,
    implementation: str | None = None,
) -> Pair:
    r"""Projects onto the dual cone.

    $$\min_{y, v} \|y - z\|^2 + \|v - w\|^2
    \quad \text{subject to} \quad y \ge 0, \quad \sum_i a_i y_i \ge \|v\|.$$

    The arguments are those of `project`, but here `z_i = -inf` masks an entry, which
    comes back as 0. With scales the norm is $\|v / d\|$.

    Returns:
        The nearest point `(y, v)` of the dual cone.

    Examples:
        >>> y, v = esoc.project_dual(jnp.array([-6.0, 2.0]), jnp.array([3.0, 4.0]))
        >>> print(y, v)
        [0.  3.5] [2.1 2.8]
    """
    return _call("dual", implementation, axis, z, w, slopes, scales, smoothing).dual


def decompose(
    z: ArrayLike,
    w: ArrayLike,
    *,
    slopes: ArrayLike | None = None,
    scales: ArrayLike | None = None,
    axis: int = -1,
    smoothing: ArrayLike | None = None,
    implementation: str | None = None,
) -> tuple[Pair, Pair]:
    r"""Moreau's decomposition, from one solve.

    $$(z, w) = (x, u) - (y, v), \qquad (x, u) \perp (y, v).$$

    The arguments are those of `project`. With smoothing the parts still add up, but are
    not orthogonal.

    Returns:
        `(x, u) = project(z, w)` and `(y, v) = project_dual(-z, -w)`.

    Examples:
        >>> (x, u), (y, v) = esoc.decompose([1.0, 7.0], [3.0, 4.0])
        >>> print(x - y, u - v)
        [1. 7.] [3. 4.]
    """
    results = _call("both", implementation, axis, z, w, slopes, scales, smoothing)
    return results.primal, results.dual


def distance(
    z: ArrayLike,
    w: ArrayLike,
    *,
    slopes: ArrayLike | None = None,
    scales: ArrayLike | None = None,
    axis: int = -1,
    implementation: str | None = None,
) -> Float[Array, "*batch"]:
    """The Euclidean distance to the cone. On the cone its derivatives are zero.

    The arguments mean what they do in `project`. There is no smoothed distance.

    Returns:
        An array with the batch shape of `z` and `w`.

    Examples:
        >>> print(esoc.distance([-4.0], [3.0]))
        5.0
    """
    return _call("none", implementation, axis, z, w, slopes, scales).value
