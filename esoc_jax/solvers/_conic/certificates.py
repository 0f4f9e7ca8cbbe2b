"""Decides whether a direction proves that a conic problem has no solution.

A *contradiction* is a y in the dual cone with A'y = 0 and b'y < 0: no point is feasible. A
*ray* is a d with Pd = 0, -Ad in the cone and c'd < 0: the objective falls without limit.
A computed one misses its conditions by a *violation*, and its *margin* is -b'y or -c'd. It
rules out every solution smaller than the margin over the violation.
"""

import jax.numpy as jnp
from jax import Array

from ..._base.shapes import Bool, Int, Scalar
from .._common import RUNNING, by_bits, largest, quotient
from .._constants import CERTIFICATE_ROUNDING, LENIENCE, MARGIN_NOISE, STRICTNESS_BY_BITS
from .._solution import Status
from .matrices import Vector, multiply
from .posed import Posed
from .problem import Iterate
from .rule import Rule


def _is_proof(
    rule: Rule, margin: Scalar, violation: Scalar, expected: Scalar
) -> Bool[Array, ""]:
    """`expected` is the size that the data suggests for a solution."""
    strict = by_bits(STRICTNESS_BY_BITS, rule.dtype) * margin
    rounding = jnp.minimum(CERTIFICATE_ROUNDING * rule.eps * expected, LENIENCE * margin)
    return violation * expected <= jnp.maximum(strict, rounding)


def as_contradiction(posed: Posed, dy: Vector) -> tuple[Bool[Array, ""], Vector]:
    """Whether these multipliers are one, and their proper form."""
    problem, scaling, cone, rule = posed
    dy = cone._nearest_in_dual(dy / scaling.rows)
    dy = scaling.rows * quotient(dy, largest(dy))
    terms = problem.b * dy
    margin, expected = -jnp.sum(terms), jnp.maximum(scaling.primal, largest(terms))
    violation = largest(scaling.columns * multiply(problem.A, dy, transpose=True))
    has_margin = margin > MARGIN_NOISE * rule.eps * largest(terms)
    return has_margin & _is_proof(rule, margin, violation, expected), dy


def as_ray(posed: Posed, dx: Vector) -> tuple[Bool[Array, ""], Vector]:
    """Whether this direction is one, and its proper form."""
    problem, scaling, cone, rule = posed
    dx = quotient(dx, largest(dx / scaling.columns))
    terms = problem.c * dx
    margin, expected = -jnp.sum(terms), jnp.maximum(scaling.dual, largest(terms))
    moved = jnp.where(problem.masked, -jnp.inf, scaling.rows * multiply(problem.A, dx))
    bend = quotient(largest(scaling.columns * multiply(problem.P, dx)), scaling.curvature)
    violation = jnp.maximum(largest(cone._nearest_in_dual(moved)), bend)
    # Under a huge penalty, a tiny violation could buy the whole margin.
    is_earned = violation * largest(scaling.columns * problem.c) <= LENIENCE * margin
    has_margin = margin > MARGIN_NOISE * rule.eps * expected
    return has_margin & is_earned & _is_proof(rule, margin, violation, expected), dx


def decide(
    posed: Posed, before: Iterate, after: Iterate, *, solved: Bool[Array, ""]
) -> tuple[Int[Array, ""], Iterate]:
    """The status, and the point or the certificate. UNBOUNDED here means only a ray.

    Without a solution the iterates drift, and their difference tends to a certificate.
    """
    infeasible, dy = as_contradiction(posed, after.y - before.y)
    unbounded, dx = as_ray(posed, after.x - before.x)
    status = jnp.where(unbounded, int(Status.UNBOUNDED), RUNNING)
    status = jnp.where(infeasible, int(Status.INFEASIBLE), status)
    status = jnp.where(solved, int(Status.SOLVED), status).astype(jnp.int32)
    x = jnp.where(status == int(Status.UNBOUNDED), dx, after.x)
    y = jnp.where(status == int(Status.INFEASIBLE), dy, after.y)
    return status, Iterate(x, y, after.s)
