"""Nesterov and Todd's scaling: the W with W y = W⁻¹ s = λ. `cone_scaling.h` has it too.

The formulas are in Vandenberghe, "The CVXOPT linear and quadratic cone program solvers"
(2010). A vector's determinant is the square of its head, less that of its tail's norm.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from ....._base.shapes import Scalar
from ...matrices import Vector
from .form import Form


def _tail_dot(a: Array, b: Array) -> Array:
    return jnp.sum(a[:, 1:] * b[:, 1:], axis=1, keepdims=True)


def _with_head(head: Array, a: Array) -> Array:
    is_head = jnp.expand_dims(jnp.arange(a.shape[1]) == 0, (0, *range(2, a.ndim)))
    return jnp.where(is_head, head, a)


def _root_of_determinant(a: Array) -> Array:
    norm = jnp.sqrt(_tail_dot(a, a))
    return jnp.sqrt(a[:, :1] - norm) * jnp.sqrt(a[:, :1] + norm)


class _Cones:
    """Of one size. Each array has a row for each cone."""

    def __init__(self, s: Array, y: Array) -> None:
        s_size, y_size = _root_of_determinant(s), _root_of_determinant(y)
        s, y, self.determinant = s / s_size, y / y_size, s_size * y_size
        s0, y0, size = s[:, :1], y[:, :1], jnp.sqrt(self.determinant)
        gamma = jnp.sqrt((1 + jnp.maximum(s0 * y0 + _tail_dot(s, y), 1)) / 2)
        self.eta, self.w = size / y_size, _with_head(s0 + y0, s - y) / (2 * gamma)
        tail = ((gamma + y0) * s + (gamma + s0) * y) / (s0 + y0 + 2 * gamma)
        self.lam = size * _with_head(gamma, tail)

    def times(self, power: int, a: Array) -> Array:
        """W or its inverse, times a vector or each column of a matrix."""
        w, eta = (jnp.expand_dims(each, range(2, a.ndim)) for each in (self.w, self.eta))
        along = _tail_dot(w, a)
        tail = a + (power * a[:, :1] + along / (1 + w[:, :1])) * w
        return eta**power * _with_head(w[:, :1] * a[:, :1] + power * along, tail)

    def steepness(self, d: Array) -> Array:
        head = (self.lam[:, :1] * d[:, :1] - _tail_dot(self.lam, d)) / self.determinant
        squared_tail = head**2 - (d[:, :1] ** 2 - _tail_dot(d, d)) / self.determinant
        return jnp.sqrt(jnp.maximum(squared_tail, 0)) - head

    def quotient(self, target: Scalar, a: Array, b: Array) -> Array:
        lam, tail = self.lam, a[:, :1] * b + b[:, :1] * a
        head = a[:, :1] * b[:, :1] + _tail_dot(a, b) - target
        first = (lam[:, :1] * head - _tail_dot(lam, tail)) / self.determinant
        return _with_head(first, (tail - first * lam) / lam[:, :1])


class _Lines:
    """Linear rows. An equation or an idle side has no product to drive, and λ = 0."""

    def __init__(self, s: Vector, y: Vector, is_pair: Array) -> None:
        self.is_pair, self.divisor = is_pair, jnp.sqrt(jnp.where(is_pair, s * y, 1))
        self.lam = jnp.where(is_pair, self.divisor, 0)
        self.w = jnp.where(is_pair, s / self.divisor, 0)
        self.inverse_w = jnp.where(is_pair, y / self.divisor, 1)

    def times(self, power: int, a: Array) -> Array:
        w = self.w if power > 0 else self.inverse_w
        return jnp.expand_dims(w[len(w) - len(a) :], range(1, a.ndim)) * a

    def steepness(self, d: Vector) -> Vector:
        return jnp.where(self.is_pair, -d / self.divisor, 0)

    def quotient(self, target: Scalar, a: Vector, b: Vector) -> Vector:
        return jnp.where(self.is_pair, (a * b - target) / self.divisor, 0)


class Scaled:
    """All the pairs of a form."""

    def __init__(self, form: Form, s: Vector, y: Vector) -> None:
        self.form = form
        (s, y), *cones = zip(self._parts(s), self._parts(y), strict=True)
        self.lines = _Lines(s, y, jnp.asarray(form.is_pair))
        self.blocks = [self.lines, *(_Cones(*pair) for pair in cones)]
        self.lam = self._joined(lambda block: block.lam)

    def _parts(self, a: Array) -> list[Array]:
        sides = len(a) - self.form.height
        return [a[: sides + self.form.linear], *self.form.cones(a[sides:])]

    def _joined(self, function: Callable[..., Array], *arrays: Array) -> Array:
        parts = map(function, self.blocks, *map(self._parts, arrays))
        columns = arrays[0].shape[1:] if arrays else ()
        return jnp.concatenate([next(parts), *(a.reshape(-1, *columns) for a in parts)])

    def times(self, power: int, a: Array) -> Array:
        """W or its inverse, times all pairs or just G's rows."""
        return self._joined(lambda block, part: block.times(power, part), a)

    def steepness(self, d: Vector) -> Scalar:
        """One over the longest step from λ along d that stays in the cones, or 0."""
        return jnp.max(
            self._joined(lambda block, part: block.steepness(part), d), initial=0
        )

    def quotient(self, target: Scalar, a: Vector, b: Vector) -> Vector:
        """λ \\ (a ∘ b - target e), in the Jordan algebra of the cones."""
        return self._joined(lambda block, *parts: block.quotient(target, *parts), a, b)
