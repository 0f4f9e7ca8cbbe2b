"""A complementarity problem, its linear model at a point, and the rule for a solution."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.shapes import Float, Scalar
from ...cones import Cone
from .._common import largest, mean_within, quotient, random_signs, unit, with_floor
from .._traced import Traced

Vector: TypeAlias = Float[Array, " dim"]
# Up to this dimension Jacobians are formed and factorized; past it they are only applied.
MAX_DENSE_DIM = 2048
_PROBES = 4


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

    def model(self, x: Vector, dense: bool) -> Model:
        # F may have no derivative at the very point, as a norm has none at zero.
        eps, size = float(jnp.finfo(x.dtype).eps), largest(x)
        offsets = np.random.default_rng(0).uniform(0.5, 1, x.size).astype(x.dtype)
        beside = x + eps * offsets * (8 * jnp.abs(x) + jnp.where(size > 0, 8 * size, 1e-3))
        _, linear = jax.linearize(self.fn, beside)
        if dense:
            J = _finite(jax.vmap(linear, out_axes=1)(jnp.eye(x.size, dtype=x.dtype)))
            return Model(
                x,
                self.fn(x),
                lambda dx: J @ dx,
                jnp.linalg.norm(J, axis=1),
                jnp.abs(J) @ jnp.abs(x),
            )
        signs = random_signs(_PROBES, x)
        probes = jnp.concatenate([signs, signs[:1] * x[None], x[None]])
        images = _finite(jax.vmap(linear)(probes))
        norms = jnp.sqrt(jnp.mean(jnp.square(images[:_PROBES]), axis=0))
        return Model(x, self.fn(x), linear, norms, jnp.abs(images[_PROBES:]).max(axis=0))

    def within_cones(self, a: Vector) -> Vector:
        """The mean over each cone, as all its entries must be scaled alike."""
        rows = self.cone._rows()
        return mean_within(rows.starts_factor | rows.entrywise, a)

    def gain(self, model: Model) -> Vector:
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

        `docs/solvers.md` states this rule in NumPy.
        """
        constant = model.value - _finite(model.apply(model.x))
        reaches = quotient(constant, model.norms)
        x_unit = unit(largest(model.x), reaches)
        # Where x has run far from the data, terms that cancel would excuse any residual.
        terms = jnp.minimum(
            model.terms,
            model.norms * jnp.maximum(largest(reaches), x_unit) / jnp.sqrt(tolerance),
        )
        sizes = terms + with_floor(constant, model.norms * x_unit)
        rounding = 8 * float(jnp.finfo(y.dtype).eps) * self.within_cones(sizes + jnp.abs(y))
        sizes += rounding / tolerance
        misses = jnp.abs(model.value - y)
        return largest(jnp.where(misses == 0, 0, misses / sizes))


def _finite(a: Array) -> Array:
    return jnp.where(jnp.isfinite(a), a, 0)


class NaturalResidual(eqx.Module):
    """The equation x = P_K(x - γ F(x)), from which a solution gets its derivatives."""

    problem: Problem
    gain: Vector

    def outputs(self, x: Vector) -> Vector:
        return self.problem.fn(x)

    def trial(self, x: Vector) -> Vector:
        """The point to be projected."""
        return x - self.gain * self.outputs(x)

    def residual(self, x: Vector) -> Vector:
        return x - self.problem.cone.project(self.trial(x))
