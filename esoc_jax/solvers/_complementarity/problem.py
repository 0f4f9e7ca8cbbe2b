"""A complementarity problem, its linear model at a point, and the rule for a solution."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.shapes import Float, Scalar
from ...cones import Cone
from .._common import largest, mean_within, quotient, random_signs, unit, whole, with_floor
from .._traced import Traced

Vector: TypeAlias = Float[Array, " dim"]
# Up to this dimension Jacobians are formed and factorized; past it they are only applied.
_MAX_DENSE_DIM = 2048
_PROBES = 4  # products that estimate the sizes of a Jacobian that is not formed
_ROUNDING = 8  # in eps
_NUDGE_AT_ZERO = 1e-3  # in eps


class Model(NamedTuple):
    """F and its Jacobian J at x."""

    x: Vector
    value: Vector
    apply: Callable[[Vector], Vector]
    norms: Vector  # of J's rows
    terms: Vector  # |J| |x|; if J is not formed, a lower bound


class Problem(eqx.Module):
    fn: Traced
    cone: Cone

    @property
    def has_tangents(self) -> bool:
        return not (self.fn.program.is_reverse_only or self.fn.program.why_no_derivative)

    def is_dense(self, x: Vector) -> bool:
        """Whether to form Jacobians. Reverse mode alone cannot apply one."""
        return x.size <= _MAX_DENSE_DIM or not self.has_tangents

    def require_derivative(self, purpose: str) -> None:
        if cause := self.fn.program.why_no_derivative:
            raise TypeError(
                f"fn has no derivative in x, which {purpose} needs. Give it one with "
                "jax.custom_jvp or jax.custom_vjp. Without one, only method='picard' can "
                f"solve, and not under differentiation. JAX reported: {cause}"
            )

    def _linearized(self, x: Vector, *, dense: bool) -> Callable[[Vector], Vector]:
        if self.has_tangents:
            return jax.linearize(self.fn, x)[1]
        if dense:
            return partial(jnp.matmul, jax.jacrev(self.fn)(x))
        # Picard's method needs only the sizes of F's terms, which differences can give.
        value = self.fn(x)
        spacing = float(jnp.finfo(x.dtype).eps) ** (1 / 3) * largest(x)

        def difference(dx: Vector) -> Vector:
            length = quotient(spacing, largest(dx))
            return quotient(self.fn(x + length * dx) - value, length)

        return difference

    def model(self, x: Vector, *, dense: bool) -> Model:
        # F may have no derivative at the very point, as a norm has none at zero.
        eps, size = float(jnp.finfo(x.dtype).eps), largest(x)
        offsets = np.random.default_rng(0).uniform(0.5, 1, x.size).astype(x.dtype)
        nudge = jnp.where(size > 0, _ROUNDING * (jnp.abs(x) + size), _NUDGE_AT_ZERO)
        beside = x + eps * offsets * nudge
        linear = self._linearized(beside, dense=dense)
        if dense:
            J = _finite(jax.vmap(linear, out_axes=1)(jnp.eye(x.size, dtype=x.dtype)))
            return Model(
                x,
                self.fn(x),
                lambda dx: J @ dx,
                jnp.linalg.norm(J, axis=1),
                jnp.abs(J) @ jnp.abs(x),
            )
        signs = whole(random_signs(_PROBES, x))
        probes = jnp.concatenate([signs, signs[:1] * x[None], x[None]])
        # A callback may have no rule for vmap.
        images = _finite(
            jax.vmap(linear)(probes) if self.has_tangents else lax.map(linear, probes)
        )
        norms = jnp.sqrt(jnp.mean(jnp.square(images[:_PROBES]), axis=0))
        return Model(x, self.fn(x), linear, norms, jnp.abs(images[_PROBES:]).max(axis=0))

    def within_cones(self, a: Vector) -> Vector:
        """The mean over each cone, as all its entries must be scaled alike."""
        rows = self.cone._rows()
        return mean_within(rows.starts_factor | rows.entrywise, a)

    def gamma(self, model: Model) -> Vector:
        """γ, which gives each entry of F the units of x."""
        norms = self.within_cones(model.norms)
        # An entry of F that does not move is brought to the size of x.
        constant = self.within_cones(jnp.abs(model.value)) / jnp.maximum(
            largest(model.x), 1
        )
        norms = jnp.where(norms > 0, norms, constant)
        return 1 / jnp.where((norms > 0) & (norms < jnp.inf), norms, 1)

    def error(self, model: Model, y: Vector, tolerance: Scalar) -> Scalar:
        """How far F(x) is from y, which is in the dual cone and orthogonal to x.

        `tests/solvers/stopping_rule.py` states this rule in NumPy.
        """
        constant = model.value - _finite(model.apply(model.x))
        suggested_x = quotient(constant, model.norms)
        x_unit = unit(largest(model.x), suggested_x)
        # Where x has run far from the data, terms that cancel would excuse any residual.
        terms = jnp.minimum(
            model.terms,
            model.norms * jnp.maximum(largest(suggested_x), x_unit) / jnp.sqrt(tolerance),
        )
        sizes = terms + with_floor(constant, model.norms * x_unit)
        eps = float(jnp.finfo(y.dtype).eps)
        rounding = _ROUNDING * eps * self.within_cones(sizes + jnp.abs(y))
        sizes += rounding / tolerance
        misses = jnp.abs(model.value - y)
        return largest(jnp.where(misses == 0, 0, misses / sizes))


def _finite(a: Array) -> Array:
    return jnp.where(jnp.isfinite(a), a, 0)
