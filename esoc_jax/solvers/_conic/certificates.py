"""Decides whether a direction proves that a conic problem has no solution.

A *contradiction* is a y in the dual cone with A'y = 0 and b'y < 0: no point is feasible. A
*ray* is a d with Pd = 0, -Ad in the cone and c'd < 0: the objective falls without limit.
A computed one misses its conditions by a *violation*, and its *margin* is -b'y or -c'd. It
rules out only the solutions that are smaller than the margin over the violation. A problem
with a large solution has near misses, so there are four tests:

- That bound is far above the size that the data suggests for a solution.
- For a ray, it is far above the iterate's multipliers too, which grow on their way to a
  large solution. An infeasible problem's x may run away, and so says nothing.
- No row passes just because its coefficients are small.
- The margin is not earned along a cone's curve. There a slide of δ costs a violation of
  only δ², as a far point of a parabola looks like a ray.
"""

import jax.numpy as jnp
from jax import Array

from ..._base.shapes import Bool, Int, Scalar
from .._common import RUNNING, by_bits, largest, quotient
from .._constants import (
    CANCELLED,
    CERTIFICATE_ROUNDING,
    CURVE_SAFETY,
    LARGE_ENTRY,
    LEAST_CURVED_TERMS,
    LENIENCE,
    MARGIN_NOISE,
    MOST_SLIDE,
    NO_VIOLATION,
    RESIDUE_BY_BITS,
    STRICTNESS_BY_BITS,
)
from .._solution import Status
from .matrices import Vector, multiply, term_sizes
from .posed import Posed
from .problem import Iterate
from .rule import Rule


def _outgrows_data(
    rule: Rule, margin: Scalar, violation: Scalar, expected: Scalar
) -> Bool[Array, ""]:
    """`expected` is the size that the data suggests for a solution."""
    strict = by_bits(STRICTNESS_BY_BITS, rule.dtype) * margin
    rounding = jnp.minimum(CERTIFICATE_ROUNDING * rule.eps * expected, LENIENCE * margin)
    return violation * expected <= jnp.maximum(strict, rounding)


def _outgrows_iterate(
    rule: Rule, margin: Scalar, violation: Scalar, worth: Vector
) -> Bool[Array, ""]:
    """`worth` is the misses times the iterate. Rounding alone can make an iterate huge."""
    is_rounding = violation <= by_bits(RESIDUE_BY_BITS, rule.dtype)
    return is_rounding | (jnp.sum(jnp.abs(worth)) <= LENIENCE * margin)


def _large_entries(certificate: Vector) -> Vector:
    return jnp.where(jnp.abs(certificate) > LARGE_ENTRY, certificate, 0)


def _rows_cancel(violation: Scalar, misses: Vector, terms: Vector) -> Bool[Array, ""]:
    """The misses and the terms are those of the large entries alone."""
    left = jnp.minimum(jnp.abs(misses), violation)
    return jnp.all((terms == 0) | (left <= CANCELLED * terms + NO_VIOLATION))


def _is_clear_of_curves(
    margin: Scalar, data: Vector, certificate: Vector, squared_slide: Array
) -> Bool[Array, ""]:
    slides = jnp.minimum(MOST_SLIDE * jnp.abs(certificate), jnp.sqrt(squared_slide))
    return CURVE_SAFETY * jnp.linalg.norm(data * slides) <= margin


def as_contradiction(posed: Posed, dy: Vector) -> tuple[Bool[Array, ""], Vector]:
    """Whether these multipliers are one, and their proper form."""
    problem, (rows, columns, _, x_size, _), cone, rule = posed
    dy = cone._nearest_in_dual(jnp.where(problem.relaxation.is_soft, 0, dy) / rows)
    dy = quotient(dy, largest(dy))
    terms, large = problem.b * (rows * dy), rows * _large_entries(dy)
    margin, expected = -jnp.sum(terms), jnp.maximum(x_size, largest(terms))
    misses = columns * multiply(problem.A, rows * dy, transpose=True)
    violation, on_curves = largest(misses), jnp.where(cone._rows().entrywise, 0, dy)
    squared_slide = (violation + float(jnp.finfo(dy.dtype).eps)) * largest(on_curves)
    return (
        (margin > MARGIN_NOISE * rule.eps * largest(terms))
        & _outgrows_data(rule, margin, violation, expected)
        & _rows_cancel(
            violation,
            columns * multiply(problem.A, large, transpose=True),
            columns * term_sizes(problem.A, large, transpose=True),
        )
        & _is_clear_of_curves(margin, problem.b, rows * on_curves, rows**2 * squared_slide)
    ), rows * dy


def as_ray(posed: Posed, dx: Vector, y: Vector) -> tuple[Bool[Array, ""], Vector]:
    """Whether this direction is one, and its proper form. `y` is the iterate's."""
    problem, (rows, columns, curvature, _, y_size), cone, rule = posed
    dx, c = quotient(dx / columns, largest(dx / columns)), columns * problem.c
    margin, expected = -jnp.sum(c * dx), jnp.maximum(y_size, largest(c * dx))
    ray, large = columns * dx, columns * _large_entries(dx)
    moved = [rows * multiply(problem.A, each) for each in (ray, large)]
    misses, large_misses = cone._nearest_in_dual(
        jnp.stack([jnp.where(problem.masked, -jnp.inf, each) for each in moved])
    )
    dearest, limits = largest(c), problem.relaxation.limits
    if limits is not None:  # a soft row only adds to the cost
        margin -= jnp.sum(limits / rows * jnp.abs(misses))
        misses, large_misses = (jnp.where(limits > 0, 0, a) for a in (misses, large_misses))
        dearest = jnp.maximum(dearest, largest(limits / rows))
    per_bend = quotient(columns, curvature)
    violation = jnp.maximum(largest(misses), largest(per_bend * multiply(problem.P, ray)))
    is_flat = cone._rows().entrywise | problem.masked
    on_curves = jnp.where(is_flat, 0, jnp.abs(moved[0]))
    squared_slide = largest(misses * on_curves)
    unseen = float(jnp.finfo(dx.dtype).eps) * largest(on_curves) ** 2
    terms = rows * term_sizes(problem.A, large)
    is_faint = (terms > 0) & (terms < LEAST_CURVED_TERMS * jnp.sqrt(squared_slide))
    return (
        (margin > MARGIN_NOISE * rule.eps * expected)
        # Under a huge penalty, a tiny violation could buy the whole margin.
        & (violation * dearest <= LENIENCE * margin)
        & _outgrows_data(rule, margin, violation, expected)
        & _outgrows_iterate(rule, margin, violation, misses * y / rows)
        & _rows_cancel(violation, large_misses, terms)
        & ~jnp.any(is_faint & ~is_flat)
        & _rows_cancel(
            violation,
            per_bend * multiply(problem.P, large),
            per_bend * term_sizes(problem.P, large),
        )
        & _is_clear_of_curves(margin, c, dx, squared_slide + unseen)
    ), ray


def decide(
    posed: Posed, before: Iterate, after: Iterate, *, solved: Bool[Array, ""]
) -> tuple[Int[Array, ""], Iterate]:
    """The status, and the point or the certificate. UNBOUNDED here means only a ray.

    Without a solution the iterates drift, and their difference tends to a certificate.
    """
    infeasible, dy = as_contradiction(posed, after.y - before.y)
    unbounded, dx = as_ray(posed, after.x - before.x, after.y)
    status = jnp.where(unbounded, int(Status.UNBOUNDED), RUNNING)
    status = jnp.where(infeasible, int(Status.INFEASIBLE), status)
    status = jnp.where(solved, int(Status.SOLVED), status).astype(jnp.int32)
    x = jnp.where(status == int(Status.UNBOUNDED), dx, after.x)
    y = jnp.where(status == int(Status.INFEASIBLE), dy, after.y)
    return status, Iterate(x, y, after.s)
