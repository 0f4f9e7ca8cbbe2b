"""The projection onto the cone with limits, as users call it."""

from jax.typing import ArrayLike

from .._base.shapes import Pair
from .projection import call


def project_bounded(
    z: ArrayLike,
    w: ArrayLike,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    max_norm: ArrayLike | None = None,
    slopes: ArrayLike | None = None,
    axis: int = -1,
    implementation: str | None = None,
) -> Pair:
    r"""Projects onto the part of the cone that lies within bounds.

    $$\min_{x, u} \|x - z\|^2 + \|u - w\|^2 \quad \text{subject to} \quad
    x_i \ge a_i \|u\|, \quad \text{lower} \le x \le \text{upper}, \quad
    \|u\| \le \text{max\_norm}.$$

    `None` and infinities mean no bound. Bounds take the dtype of `z` and `w`, and are
    differentiable. If they leave no point, concrete ones raise an error and traced ones
    give a row of NaNs.

    Args:
        z: As in `project`. An entry of `+inf` masks its constraint and its bounds.
        w: As in `project`.
        lower: A scalar, or an array that broadcasts against `z`.
        upper: The same. It must be at least 0, and at least `lower`.
        max_norm: A scalar, or an array with the batch shape. It must be at least 0.
        slopes: As in `project`.
        axis: As in `project`. A vector of bounds on x lies along it.
        implementation: As in `project`.

    Returns:
        The nearest point `(x, u)` of the set.

    Examples:
        >>> z, w = jnp.array([0.0, 7.0]), jnp.array([3.0, 4.0])
        >>> x, u = esoc.project_bounded(z, w, lower=[3.75, 0.0], upper=[9.0, 6.0])
        >>> print(x, u)
        [3.75 6.  ] [2.25 3.  ]
    """
    bounds = {"lower": lower, "upper": upper, "max_norm": max_norm}
    return call("primal", implementation, z, w, axis, slopes=slopes, **bounds).primal
