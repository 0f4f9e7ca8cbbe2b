"""Decides whether a point solves a conic problem, or proves that nothing does.

`tests/solvers/stopping_rule.py` states the rule for a solution in NumPy.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._base.shapes import Bool, Int, Scalar
from .._common import RUNNING, largest, quotient, unit, with_floor
from .._solution import Status
from .equilibration import Scaling
from .matrices import Vector, multiply, squares_times, term_sizes
from .problem import Iterate, Problem

# By the data's bits. A certificate rules out solutions up to the data's size over this.
_STRICTNESS = {64: 1e-7, 32: 1e-5}
# The data's own rounding may leave it off by so many eps. It then need meet only this.
_ROUNDING, _LENIENCE = 8, 1e-3
_GAIN_NOISE = 100  # in eps of the data


class Rule(NamedTuple):
    tolerance: Scalar
    a_norms: Vector  # of rows
    p_norms: Vector
    bits: int  # of the dtype that the answer is returned in
    rows_only: Bool[Array, ""] | bool = False  # any feasible point will do

    @classmethod
    def of(cls, problem: Problem, tolerance: Scalar, bits: int) -> "Rule":
        ones = jnp.ones_like(problem.c)
        a_norms, p_norms = (
            jnp.sqrt(squares_times(a, ones)) for a in (problem.A, problem.P)
        )
        return cls(tolerance, a_norms, p_norms, bits)

    def errors(self, problem: Problem, point: Iterate) -> tuple[Scalar, Scalar, Scalar]:
        """Of the worst row, the worst column, and the duality gap."""
        if self.bits == 32:
            point = Iterate(*(lax.reduce_precision(a, 8, 23) for a in point))
        P, c, A, b, (x, y, s) = problem.P, problem.c, problem.A, problem.b, point
        Px = multiply(P, x)
        rows, columns, gap = self.sizes(problem, point, Px)
        return (
            largest(quotient(multiply(A, x) + s - b, rows)),
            largest(quotient(Px + c + multiply(A, y, True), columns)),
            jnp.abs(quotient(jnp.sum(x * Px) + jnp.sum(c * x) + jnp.sum(b * y), gap)),
        )

    def sizes(
        self, problem: Problem, point: Iterate, Px: Vector
    ) -> tuple[Vector, Vector, Scalar]:
        """What each row, each column and the gap are measured against."""
        P, c, A, b, (x, y, s) = problem.P, problem.c, problem.A, problem.b, point
        curved, linear, bounded = jnp.sum(x * Px), jnp.sum(c * x), jnp.sum(b * y)

        # A loose bound changes neither x nor a minimum, and a huge penalty's x_j is zero.
        x_unit = unit(largest(x), quotient(b, self.a_norms), quotient(c, self.p_norms))
        cost = quotient(curved + jnp.sum(jnp.abs(c * x)), jnp.sum(jnp.abs(x)))
        c_unit = unit(cost, c, self.p_norms * x_unit)
        rows = term_sizes(A, x) + jnp.abs(s) + with_floor(b, self.a_norms * x_unit)
        columns = term_sizes(P, x) + term_sizes(A, y, True) + with_floor(c, c_unit)
        gap = (
            jnp.abs(curved)
            + jnp.abs(linear)
            + jnp.abs(bounded)
            + with_floor(0 * cost, x_unit * c_unit)
        )
        return rows, columns, gap

    def is_met(
        self, errors: tuple[Scalar, Scalar, Scalar], share: float = 1
    ) -> Bool[Array, ""]:
        primal, dual, gap = (error <= share * self.tolerance for error in errors)
        return primal & (self.rows_only | (dual & gap))


def eps_of(bits: int) -> float:
    return float(jnp.finfo(f"float{bits}").eps)


def _is_proof(gain: Scalar, reach: Scalar, leak: Scalar, bits: int) -> Bool[Array, ""]:
    """Whether a certificate that gains so much, and is off by `leak`, proves its case."""
    rounding = _ROUNDING * eps_of(bits) * reach
    allowed = jnp.maximum(_STRICTNESS[bits] * gain, jnp.minimum(rounding, _LENIENCE * gain))
    return leak * reach <= allowed


def as_obstacle(
    problem: Problem, scaling: Scaling, bits: int, dy: Vector
) -> tuple[Bool[Array, ""], Vector]:
    """Whether these multipliers prove that no point is feasible, and their proper form."""
    dy = scaling.cone._nearest_in_dual(dy / scaling.rows)
    dy = scaling.rows * quotient(dy, largest(dy))
    terms = problem.b * dy
    gain, reach = -jnp.sum(terms), jnp.maximum(scaling.primal, largest(terms))
    leak = largest(scaling.columns * multiply(problem.A, dy, True))
    is_gain = gain > _GAIN_NOISE * eps_of(bits) * largest(terms)
    return is_gain & _is_proof(gain, reach, leak, bits), dy


def as_ray(
    problem: Problem, scaling: Scaling, bits: int, dx: Vector
) -> tuple[Bool[Array, ""], Vector]:
    """Whether the objective falls without limit in this direction, and its proper form."""
    dx = quotient(dx, largest(dx / scaling.columns))
    terms = problem.c * dx
    gain, reach = -jnp.sum(terms), jnp.maximum(scaling.dual, largest(terms))
    moved = jnp.where(problem.masked, -jnp.inf, scaling.rows * multiply(problem.A, dx))
    bend = quotient(largest(scaling.columns * multiply(problem.P, dx)), scaling.curvature)
    leak = jnp.maximum(largest(scaling.cone._nearest_in_dual(moved)), bend)
    # Under a huge penalty, a tiny leak could buy the whole gain.
    is_earned = leak * largest(scaling.columns * problem.c) <= _LENIENCE * gain
    is_gain = gain > _GAIN_NOISE * eps_of(bits) * reach
    return is_gain & is_earned & _is_proof(gain, reach, leak, bits), dx


def decide(
    problem: Problem,
    scaling: Scaling,
    bits: int,
    solved: Bool[Array, ""],
    before: Iterate,
    after: Iterate,
) -> tuple[Int[Array, ""], Iterate]:
    """The status, and the point or the certificate. UNBOUNDED here means only a direction.

    Without a solution the iterates drift, and their difference tends to a certificate.
    """
    infeasible, dy = as_obstacle(problem, scaling, bits, after.y - before.y)
    unbounded, dx = as_ray(problem, scaling, bits, after.x - before.x)
    status = jnp.where(unbounded, int(Status.UNBOUNDED), RUNNING)
    status = jnp.where(infeasible, int(Status.INFEASIBLE), status)
    status = jnp.where(solved, int(Status.SOLVED), status).astype(jnp.int32)
    x = jnp.where(status == int(Status.UNBOUNDED), dx, after.x)
    y = jnp.where(status == int(Status.INFEASIBLE), dy, after.y)
    return status, Iterate(x, y, after.s)
