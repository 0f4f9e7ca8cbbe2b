"""Decides whether a point solves a conic problem.

`tests/solvers/stopping_rule.py` states the rule in NumPy.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.shapes import Bool, Scalar
from .._common import by_bits, largest, quotient, select, unit, with_floor
from .._constants import FAR_TERMS_BY_BITS, REACH
from .matrices import Vector, multiply, squares_times, term_sizes
from .problem import Iterate, Problem


class Errors(NamedTuple):
    primal: Scalar  # of the worst row
    dual: Scalar  # of the worst column
    gap: Scalar


def _least_nonzero(a: Vector) -> Scalar:
    """Or 1, if all are zero."""
    return jnp.where(a.any(), jnp.min(jnp.abs(a), initial=jnp.inf, where=a != 0), 1)


def _products(problem: Problem, point: Iterate) -> Vector:
    """The part of the gap that relaxed rows are meant to have."""
    return jnp.where(problem.relaxation.is_relaxed, point.s * point.y, 0)


class Rule(NamedTuple):
    tolerance: Scalar
    a_norms: Vector  # of rows
    p_norms: Vector
    dtype: np.dtype  # of the data, in which the answer is returned
    rows_only: Bool[Array, ""] | bool = False  # any feasible point will do
    x_units: Vector | float = 1.0  # matter only then
    is_tighter: Bool[Array, ""] | bool = False  # than the tolerance that the user asked for

    @classmethod
    def of(cls, problem: Problem, tolerance: Scalar, dtype: np.dtype) -> "Rule":
        ones = jnp.ones_like(problem.c)
        a_norms, p_norms = (
            jnp.sqrt(squares_times(a, ones)) for a in (problem.A, problem.P)
        )
        return cls(tolerance, a_norms, p_norms, dtype)

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.dtype).eps)

    def errors(self, problem: Problem, point: Iterate) -> Errors:
        if self.dtype == np.float32:
            rounded = Iterate(*(lax.reduce_precision(a, 8, 23) for a in point))
            # A point that is merely feasible is not returned.
            point = select(jnp.asarray(self.rows_only), point, rounded)
        P, c, A, b, (x, y, s) = problem.P, problem.c, problem.A, problem.b, point
        Px = multiply(P, x)
        rows, columns, gap = self.sizes(problem, point, Px)
        bounded = b * y - _products(problem, point)
        return Errors(
            self._within_reach(largest(quotient(multiply(A, x) + s - b, rows)), x),
            largest(quotient(Px + c + multiply(A, y, transpose=True), columns)),
            self._gap_error(x * Px, c * x, bounded, gap, _least_nonzero(c) * largest(x)),
        )

    def _within_reach(self, error: Scalar, x: Vector) -> Scalar:
        """Far out along a ray, any contradiction is small beside the terms of its rows.

        A solution's gap exposes that. A point that is merely feasible has none.
        """
        excess, eps = largest(x / self.x_units) / REACH, float(jnp.finfo(x.dtype).eps)
        is_far = self.rows_only & (excess > 1)
        return jnp.where(is_far, excess * jnp.maximum(error, eps), error)

    def _gap_error(
        self, curved: Vector, linear: Vector, bounded: Vector, size: Scalar, cost: Scalar
    ) -> Scalar:
        """With an optimum near zero, the gap's sums cancel but for the point's rounding.

        That is excused while it is small beside both the cost of x and the terms of b'y.
        So a point that has run away, in x or in y, gains nothing.
        """
        terms = jnp.concatenate([curved, linear, bounded])
        gap, rounding = jnp.abs(jnp.sum(terms)), self.eps * jnp.sum(jnp.abs(terms))
        cost = jnp.minimum(cost + jnp.sum(jnp.abs(linear)), jnp.sum(jnp.abs(bounded)))
        return jnp.maximum(quotient(gap - rounding, size), quotient(gap, size + cost))

    def sizes(
        self, problem: Problem, point: Iterate, Px: Vector
    ) -> tuple[Vector, Vector, Scalar]:
        """What each row, each column and the gap are measured against."""
        P, c, A, b, (x, y, s) = problem.P, problem.c, problem.A, problem.b, point
        products = _products(problem, point)
        curved, linear, bounded = map(jnp.sum, (x * Px, c * x, b * y - products))

        # A loose bound changes neither x nor a minimum, and a huge penalty's x_j is zero.
        x_unit = unit(largest(x), quotient(b, self.a_norms), quotient(c, self.p_norms))
        cost = quotient(curved + jnp.sum(jnp.abs(c * x)), jnp.sum(jnp.abs(x)))
        pulls = problem.relaxation.pulls(x_unit)
        c_unit = unit(cost, c, self.p_norms * x_unit, *pulls)
        terms, constants = (
            term_sizes(A, x) + jnp.abs(s),
            with_floor(b, self.a_norms * x_unit),
        )
        most = REACH * constants + by_bits(FAR_TERMS_BY_BITS, b.dtype) * terms
        rows = jnp.where(self.rows_only, jnp.minimum(terms, most), terms) + constants
        columns = (
            term_sizes(P, x) + term_sizes(A, y, transpose=True) + with_floor(c, c_unit)
        )
        gap = (
            jnp.abs(curved)
            + jnp.abs(linear)
            + jnp.abs(bounded)
            + jnp.sum(jnp.abs(products))
            + with_floor(0 * cost, x_unit * c_unit)
        )
        return rows, columns, gap

    def is_met(self, errors: Errors, share: float = 1) -> Bool[Array, ""]:
        primal, dual, gap = (error <= share * self.tolerance for error in errors)
        return primal & (self.rows_only | (dual & gap))
