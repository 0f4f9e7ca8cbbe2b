"""Equation (1), by the paper's methods and the library's own."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._algorithms import Operands, RowFunction
from .._arguments.checks import as_count, as_pair, normalize
from .._base.numerics import nan_unless, row_sum, scaled_norm, slope_in_range, widen
from .._dispatch import run
from .._functions.export import register_for_export
from .bisection import bisection
from .enumeration import MAX_P, enumerate_signs
from .equation import Equation, Outcome
from .hybrid import hybrid
from .newton import newton
from .picard import picard
from .sorting import sort

_METHODS = {
    "hybrid": hybrid,
    "newton": newton,
    "picard": picard,
    "bisection": bisection,
    "enumerate": enumerate_signs,
    "sort": sort,
}


@register_for_export
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Root:
    r"""The solution of equation (1). Every field has the batch shape.

    Attributes:
        multiplier: $\lambda$. It is 0 in case 1 and `inf` in case 2.
        threshold: $t = \|w\| / (1 + \lambda)$, the norm of the projected `u`.
        case: 1, 2 or 3, as in Theorem 1. A bad row has case 3 and NaN values.
        steps: The steps that the method took; 0 in cases 1 and 2.
        converged: Whether the root was found. If not, the values are the last iterate.
    """

    multiplier: Array
    threshold: Array
    case: Array
    steps: Array
    converged: Array


def _solve_rows(method: str, max_steps: int | None, *arrays: Array) -> Outcome:
    return _METHODS[method](Equation(*arrays), max_steps)


def _with_derivative_of(formula: Array, value: Array) -> Array:
    return value + (formula - lax.stop_gradient(formula))


@partial(jax.jit, static_argnums=(0, 1))
def _solve(
    method: str, max_steps: int | None, z: Array, w: Array, slopes: Array | None
) -> Root:
    (z, w), slopes = normalize(z, w, slopes)
    if method == "enumerate" and z.shape[-1] > MAX_P:
        raise ValueError(
            f"method='enumerate' tries 2^p sign patterns, so it takes p <= {MAX_P}, but z "
            f"has p = {z.shape[-1]}. Use method='hybrid'."
        )
    dtype, z = z.dtype, widen(z)
    a = jnp.ones_like(z)
    if slopes is not None:
        a *= jnp.expand_dims(slopes, range(z.ndim - slopes.ndim))
    r, scale, unscale = scaled_norm(widen(w))
    scaled = z * scale
    good = (z == z) & slope_in_range(a)
    valid = jnp.all(good, axis=-1, keepdims=True) & (r < jnp.inf)
    first = valid & jnp.all(jnp.maximum(scaled, 0) >= a * r, axis=-1, keepdims=True)
    second = valid & ~first & (row_sum(a * jnp.maximum(-scaled, 0)) >= r)
    third = valid & ~first & ~second

    # Entries beyond r are never active, so capping them removes the masks' infinities.
    radius = jnp.where(third, r, 1)
    capped = jnp.where(scaled < 2 * a * r, scaled, 2 * a * r)
    equation = Equation(jnp.where(third, capped, 0) / a, jnp.where(third, a * a, 1), radius)
    solver = RowFunction(_solve_rows, (method, max_steps), (r.dtype, "int32", "bool"))
    multiplier, steps, converged = run(solver, Operands(lax.stop_gradient(tuple(equation))))
    threshold = lax.stop_gradient(radius) / (1 + multiplier)

    # Derivatives come from the closed form on the active set, not from the iteration.
    active = (equation.b < threshold) | (equation.b == equation.b.min(-1, keepdims=True))
    weights = jnp.where(active, equation.weights, 0)
    level = (radius + row_sum(weights * equation.b)) / (1 + row_sum(weights))
    threshold = _with_derivative_of(level, threshold)
    multiplier = _with_derivative_of(radius / threshold, multiplier)

    zero_or_nan = nan_unless(valid, r.dtype)
    multiplier = jnp.where(third, multiplier, jnp.where(second, jnp.inf, zero_or_nan))
    threshold = jnp.where(third, threshold, jnp.where(first, r, zero_or_nan)) * unscale
    case = jnp.where(first, 1, jnp.where(second, 2, 3)).astype(jnp.int32)
    fields = (
        multiplier.astype(dtype),
        threshold.astype(dtype),
        case,
        jnp.where(third, steps, 0),
        jnp.where(third, converged, valid),
    )
    return Root(*(field[..., 0] for field in fields))


def solve_multiplier(
    z: ArrayLike,
    w: ArrayLike,
    method: str = "hybrid",
    max_steps: int | None = None,
    *,
    slopes: ArrayLike | None = None,
) -> Root:
    r"""Solves the paper's equation (1) for the multiplier $\lambda$.

    $$\lambda \|w\| = \sum_i a_i \big((1 + \lambda) z_i - a_i \|w\|\big)^-.$$

    Args:
        z: Shape `(..., p)`.
        w: Shape `(..., q)`.
        method: `"hybrid"` (what `project` uses), `"sort"`, or one of the paper's:
            `"newton"` (16) and `"picard"` (18), both from $\lambda = 0$, `"bisection"`
            (19)-(20), and `"enumerate"`, which takes `p <= 16`.
        max_steps: A cap on the steps. `None` is enough for every method but Picard's,
            which gets 1,000 and may diverge.
        slopes: As in `project`.

    Returns:
        The multiplier, the threshold, the case and how the method fared.

    Examples:
        >>> root = esoc.solve_multiplier([-0.99], [1.0], method="bisection")
        >>> print(f"{root.multiplier:.1f}", root.case, root.converged)
        199.0 3 True
    """
    if not isinstance(method, str) or method not in _METHODS:
        raise ValueError(f"method={method!r} is unknown. Pass one of {tuple(_METHODS)}.")
    if max_steps is not None:
        max_steps = as_count(max_steps, "max_steps", 0)
    return _solve(method, max_steps, *as_pair(z, w, slopes))
