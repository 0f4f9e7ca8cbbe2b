"""The monotone extended second order cone, its dual, and their derivative."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._algorithms import Operands, Operation
from .._base.numerics import power_of_two_scale, row_max, row_sum, scaled_norm, widen
from .._base.settings import precision_of
from .._dispatch import resolve, run
from .._functions.membership import Tolerance, is_member, tolerances
from ._extended import PairCone


@partial(jnp.vectorize, signature="(n),(n)->(n)")
def _average(values: Array, labels: Array) -> Array:
    def total(a: Array) -> Array:
        return jax.ops.segment_sum(a, labels, len(labels), indices_are_sorted=True)[labels]

    return total(values) / total(jnp.ones_like(values))


def _jacobian_product(p: int, s: Array, projected: Array, tangent: Array) -> Array:
    """Within each pool of (z, ‖w‖) the tangent is averaged, and at zero it is dropped."""
    (z, w), (dz, dw) = (jnp.split(a, [p], axis=-1) for a in (s, tangent))
    x, last = projected[..., :p], projected[..., p - 1 : p]
    r, scale, _ = scaled_norm(w)
    keeps, r = last * scale >= r, jnp.where(r > 0, r, 1)
    direction = w * scale / r
    ratio = jnp.where(keeps, 1, jnp.where(keeps, 0, last) * scale / r)  # NaN in a bad row
    # At w = 0 a last entry held at zero also holds u there.
    is_held = (last == 0) & jnp.any((x == 0) & (z != 0), axis=-1, keepdims=True)
    ratio = jnp.where(is_held, 0, ratio)

    # Ties count as pooled, except in the cone, where the derivative is the identity.
    inside = jnp.all(x == z, axis=-1, keepdims=True) & (ratio == 1)
    ties = (x[..., :-1] == x[..., 1:]) & (x[..., 1:] < jnp.inf) & ~inside
    joins_previous = jnp.concatenate([jnp.ones_like(inside), ties, ratio < 1], axis=-1)
    labels = jnp.cumsum(~joins_previous, axis=-1, dtype=jnp.int32)

    dr = jnp.sum(direction * dw, axis=-1, keepdims=True)
    averages = _average(jnp.concatenate([dz, dr], axis=-1), labels)
    dx = jnp.where((x > 0) | inside, averages[..., :-1], 0)
    dt = jnp.where(ratio > 0, averages[..., -1:], 0)
    du = ratio * dw + direction * (dt - ratio * dr)
    return jnp.concatenate([dx, du], axis=-1) * jnp.where(ratio == ratio, 1, ratio)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _project(operation: Operation, s: Array) -> Array:
    return getattr(run(operation, Operands((s,))), operation.part)[0]


@_project.defjvp
def _project_jvp(operation: Operation, primals: Any, tangents: Any) -> Any:
    (s,), (tangent,) = primals, tangents
    with precision_of(s):
        projected = _project(operation, s)
        if not operation.negate:
            return projected, _jacobian_product(operation.p, s, projected, tangent)
        opposite = _project(replace(operation, part="primal"), -s)
        return projected, tangent - _jacobian_product(operation.p, -s, opposite, tangent)


class MonotoneExtendedSecondOrder(PairCone):
    r"""$\{[x, u] : x_1 \ge \dots \ge x_p \ge \|u\|\}$, with `dim = p + q`.

    Its dual holds the `[y, v]` whose partial sums of `y` are nonnegative, with a total
    of at least $\|v\|$.

    Args:
        p: The length of `x`, at least 1.
        q: The length of `u`.
        implementation: `"xla"`, `"native"`, or `None` for the best one.

    Examples:
        >>> print(cones.MonotoneExtendedSecondOrder(3, 1).project([5.0, 7.0, 1.0, 3.0]))
        [6. 6. 2. 2.]

    References:
        Ferreira, Gao and Németh, arXiv:2102.02040.
    """

    def __init__(self, p: int, q: int, *, implementation: str | None = None) -> None:
        super().__init__(p, q, implementation=implementation)
        if implementation == "pallas":
            raise ValueError(
                "implementation='pallas' has no kernel for the monotone cone. Pass None."
            )
        if self.p >= 2**24:
            raise ValueError(f"p is {p}, too many to count in float32. Keep it below 2^24.")

    def _project(self, s: Array, dual: bool) -> Array:
        part: Any = "dual" if dual else "primal"
        operation = Operation("monotone", part, self.p, resolve(self.implementation))
        return _project(operation, widen(s)).astype(s.dtype)

    def _contains(self, s: Array, dual: bool, rtol: Tolerance, atol: Tolerance) -> Array:
        x, u = s[..., : self.p], s[..., self.p :]
        rtol, atol = tolerances(s.dtype, self.q, rtol, atol)
        if not dual:
            ordered = widen(x[..., :-1]) + atol >= widen(x[..., 1:]) * (1 - rtol)
            return ordered.all(-1) & is_member(False, 1, (x[..., -1:], u), None, rtol, atol)
        # Each partial sum may be off by rtol times the size of its terms.
        finite = jnp.where(jnp.isinf(s), 0, widen(s))
        scale, _ = power_of_two_scale(row_max(jnp.abs(finite)))
        y = widen(x) * scale
        room = y * jnp.where(y > 0, 1 + rtol, 1 - rtol) + atol * scale
        sums = lax.associative_scan(jnp.add, room, axis=y.ndim - 1)
        r = jnp.sqrt(row_sum(jnp.square(widen(u) * scale)))[..., 0]
        return (sums >= 0).all(-1) & (sums[..., -1] >= r * (1 - rtol)) & (r < jnp.inf)
