"""Decides whether a point solves a conic problem, or proves that nothing does.

`docs/solvers.md` states the rule for a solution, in NumPy.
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
        P, c, A, b = problem.P, problem.c, problem.A, problem.b
        x, y, s = (
            (lax.reduce_precision(a, 8, 23) for a in point) if self.bits == 32 else point
        )
        Px = multiply(P, x)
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
        return (
            largest(quotient(multiply(A, x) + s - b, rows)),
            largest(quotient(Px + c + multiply(A, y, True), columns)),
            jnp.abs(quotient(curved + linear + bounded, gap)),
        )

    def is_met(
        self, errors: tuple[Scalar, Scalar, Scalar], share: float = 1
    ) -> Bool[Array, ""]:
        primal, dual, gap = (error <= share * self.tolerance for error in errors)
        return primal & (self.rows_only | (dual & gap))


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
    rows, columns = scaling.rows, scaling.columns
    # A certificate rules out solutions up to 1 / strictness times the data's size.
    strictness, noise = (
        1e-7 if bits == 64 else 1e-5,
        100 * float(jnp.finfo(f"float{bits}").eps),
    )

    dy = scaling.cone._nearest_in_dual((after.y - before.y) / rows)
    dy = rows * quotient(dy, largest(dy))
    terms = problem.b * dy
    gain, reach = -jnp.sum(terms), jnp.maximum(scaling.primal, largest(terms))
    leak = largest(columns * multiply(problem.A, dy, True))
    infeasible = (gain > noise * largest(terms)) & (leak * reach <= strictness * gain)

    dx = after.x - before.x
    dx = quotient(dx, largest(dx / columns))
    terms = problem.c * dx
    gain, reach = -jnp.sum(terms), jnp.maximum(scaling.dual, largest(terms))
    moved = jnp.where(problem.masked, -jnp.inf, rows * multiply(problem.A, dx))
    leak = largest(scaling.cone._nearest_in_dual(moved))
    bend = largest(columns * multiply(problem.P, dx))
    unbounded = (gain > noise * reach) & (leak * reach <= strictness * gain)
    unbounded &= bend * reach <= strictness * gain * scaling.curvature

    status = jnp.where(unbounded, int(Status.UNBOUNDED), RUNNING)
    status = jnp.where(infeasible, int(Status.INFEASIBLE), status)
    status = jnp.where(solved, int(Status.SOLVED), status).astype(jnp.int32)
    x = jnp.where(status == int(Status.UNBOUNDED), dx, after.x)
    y = jnp.where(status == int(Status.INFEASIBLE), dy, after.y)
    return status, Iterate(x, y, after.s)
