"""The projections and the distance, as users call them."""

from functools import partial
from typing import Any

import jax
from jax import Array
from jax.typing import ArrayLike

from .._algorithms import Operands, Operation, Part, Results
from .._algorithms.families import family_of
from .._arguments import aligned, read
from .._arguments.axes import from_last
from .._base.shapes import Float, Pair
from .._dispatch import check_implementation, resolve
from .derivative import distance_of, run_differentiably


@partial(jax.jit, static_argnums=(0, 1, 3))
def _compiled(
    part: Part, implementation: str | None, given: Operands, axis: int
) -> Results:
    at, name = aligned(given, axis), resolve(implementation)
    p = at.point[0].shape[-1]
    solve = Operation(family_of(at), "solve", part, p, name, inner_axes=-1 - axis)
    if part == "none":
        return Results(value=distance_of(solve, at))
    return from_last(run_differentiably(solve, at), axis)


def call(
    part: Part,
    implementation: str | None,
    z: ArrayLike,
    w: ArrayLike,
    axis: int,
    **options: Any,
) -> Results:
    """With no part, the distance."""
    check_implementation(implementation)
    return _compiled(part, implementation, *read(z, w, axis, **options))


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
    options = {"slopes": slopes, "scales": scales, "smoothing": smoothing}
    return call("primal", implementation, z, w, axis, **options).primal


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
    options = {"slopes": slopes, "scales": scales, "smoothing": smoothing}
    return call("dual", implementation, z, w, axis, **options).dual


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
    options = {"slopes": slopes, "scales": scales, "smoothing": smoothing}
    results = call("both", implementation, z, w, axis, **options)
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
    return call("none", implementation, z, w, axis, slopes=slopes, scales=scales).value
