"""Equation (1), by the paper's methods and the library's own."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal
from jax.typing import ArrayLike

from .._algorithms import Operands, RowFunction
from .._algorithms.layout import Layout
from .._arguments import aligned, read
from .._arguments.arrays import as_count
from .._base.numerics import (
    nan_unless,
    row_sum,
    scaled_norm,
    slope_in_range,
    widen,
    working_dtype,
)
from .._base.settings import precision_of
from .._base.shapes import PerRow
from .._dispatch import run
from .._stored import register_for_export
from .bisection import bisection
from .enumeration import MAX_P, enumerate_signs
from .equation import Equation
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


def _equation(layout: Layout, at: Operands) -> tuple[Equation, Array, PerRow, PerRow]:
    """Scaled. Also the case, which is 0 in a bad row; ‖w‖, scaled; and what unscales."""
    z, w = map(widen, at.point)
    a = jnp.ones_like(z)
    if at.slopes is not None:
        a *= jnp.expand_dims(at.slopes, range(z.ndim - at.slopes.ndim))
    r, scale, unscale = scaled_norm(w)
    r, scale, unscale = map(layout.once, (r, scale, unscale))
    scaled = z * scale

    def everywhere(holds: Array) -> Array:
        return layout.max(jnp.where(holds, 0, jnp.ones_like(z))) == 0

    valid = everywhere((z == z) & slope_in_range(a)) & (r < jnp.inf)
    first = everywhere(jnp.maximum(scaled, 0) >= a * r)
    second = row_sum(a * jnp.maximum(-scaled, 0)) >= r
    case = jnp.where(first, 1, jnp.where(second, 2, jnp.full_like(r, 3)))
    case = layout.once(jnp.where(valid, case, 0))

    # Entries beyond r are never active, so capping them removes the masks' infinities.
    third, capped = case == 3, jnp.where(scaled < 2 * a * r, scaled, 2 * a * r)
    b = jnp.where(third, capped, 0) / a
    weights = a if at.slopes is None else jnp.where(third, a * a, 1)
    return Equation(b, weights, jnp.where(third, r, 1), layout), case, r, unscale


def _solve_rows(
    method: str, max_steps: int | None, layout: Layout, at: Operands
) -> tuple[Array, ...]:
    """The fields of a `Root`, in the working dtype."""
    equation, case, r, unscale = _equation(layout, at)
    multiplier, steps, converged = _METHODS[method](equation, max_steps)
    third, zero_or_nan = case == 3, nan_unless(case != 0, r.dtype)
    threshold = jnp.where(third, r / (1 + multiplier), jnp.where(case == 1, r, zero_or_nan))
    return (
        jnp.where(third, multiplier, jnp.where(case == 2, jnp.inf, zero_or_nan)),
        threshold * unscale,
        jnp.where(case == 0, 3, case).astype(jnp.int32),
        jnp.where(third, steps, 0),
        jnp.where(third, converged, case != 0),
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _fields(solver: RowFunction, at: Operands) -> tuple[Array, ...]:
    return run(solver, at)


@_fields.defjvp
def _fields_jvp(
    solver: RowFunction, primals: tuple[Operands], tangents: tuple[Operands]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """Derivatives come from the closed form on the active set, not from the iteration."""

    def closed_form(at: Operands) -> tuple[PerRow, PerRow]:
        (b, weights, radius, _), case, r, unscale = _equation(Layout(), at)
        multiplier = jnp.where(case == 3, lax.stop_gradient(fields[0]), 0)
        active = (b < radius / (1 + multiplier)) | (b == b.min(-1, keepdims=True))
        weights = jnp.where(active, weights, 0)
        level = (radius + row_sum(weights * b)) / (1 + row_sum(weights))
        threshold = jnp.where(case == 3, level, jnp.where(case == 1, r, 0)) * unscale
        # Near case 2 the level has lost digits that the multiplier has kept.
        found = lax.stop_gradient(radius / (1 + multiplier))
        level = found + (level - lax.stop_gradient(level))
        return jnp.where(case == 3, radius / level, 0), threshold

    with precision_of(primals):
        fields = _fields(solver, *primals)
        changes = jax.jvp(closed_form, primals, tangents)[1]
        return fields, (*changes, *map(zero_from_primal, fields[2:]))


@partial(jax.jit, static_argnums=(0, 1))
def _solve(method: str, max_steps: int | None, given: Operands) -> Root:
    at = aligned(given)
    z = at.point[0]
    if method == "enumerate" and z.shape[-1] > MAX_P:
        raise ValueError(
            f"method='enumerate' tries 2^p sign patterns, so it takes p <= {MAX_P}, but z "
            f"has p = {z.shape[-1]}. Use method='hybrid'."
        )
    dtype = at.point[0].dtype
    dtypes = (*[working_dtype(dtype)] * 2, "int32", "int32", "bool")
    solver = RowFunction(_solve_rows, (method, max_steps), dtypes)
    multiplier, threshold, *others = (a[..., 0] for a in _fields(solver, at))
    return Root(multiplier.astype(dtype), threshold.astype(dtype), *others)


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
    return _solve(method, max_steps, read(z, w, -1, slopes=slopes)[0])
