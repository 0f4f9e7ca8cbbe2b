"""Decides whether a direction proves that a conic problem has no solution.

A *contradiction* is a y in the dual cone with A'y = 0 and b'y < 0: no point is feasible. A
*ray* is a d with Pd = 0, -Ad in the cone and c'd < 0: the objective falls without limit.
A computed one misses its conditions by a *violation*, and its *margin* is -b'y or -c'd. It
rules out only the solutions that are smaller than the margin over the violation. A problem
with a large solution has near misses, so there are four tests:

- That bound is far above the size that the data suggests for a solution.
- For a ray, it is far above the iterate's multipliers too, which grow on their way to a
  large solution. An infeasible problem's x may run away, and so says nothing.
- Each row cancels against its own terms, however small they are. Noise does not cancel, so
  the entries below a level are dropped, and some level must do. Where a solution doubles
  along a chain, the near miss halves along it, and at every level its last term is alone.
- The margin is not earned along a cone's curve. There a slide of δ costs a violation of
  only δ², as a far point of a parabola looks like a ray.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from ..._base.shapes import Bool, Int, Scalar
from .._common import RUNNING, anywhere, by_bits, largest, quotient, while_loop
from .._constants import (
    CANCELLED,
    CERTIFICATE_ROUNDING,
    CURVE_SAFETY,
    FIRST_LEVEL,
    KEPT_MARGIN,
    LEAST_CURVED_TERMS,
    LEAST_VIOLATION,
    LENIENCE,
    LEVELS,
    MARGIN_NOISE,
    MARGIN_ROUNDING,
    MOST_SLIDE,
    NEXT_LEVEL,
    RESIDUE_BY_BITS,
    STRICTNESS_BY_BITS,
)
from .._solution import Status
from .matrices import Vector, multiply, term_sizes
from .posed import Posed
from .problem import Iterate
from .rule import Rule


def _noise(rule: Rule, margin: Scalar) -> float:
    working_eps = float(jnp.finfo(margin.dtype).eps)
    return max(MARGIN_NOISE * working_eps, MARGIN_ROUNDING * rule.eps)


def _outgrows_data(
    rule: Rule, margin: Scalar, violation: Scalar, expected: Scalar
) -> Bool[Array, ""]:
    """`expected` is the size that the data suggests for a solution."""
    strict = by_bits(STRICTNESS_BY_BITS, rule.dtype) * margin
    least = max(CERTIFICATE_ROUNDING * rule.eps, LEAST_VIOLATION)
    rounding = jnp.minimum(least * expected, LENIENCE * margin)
    return violation * expected <= jnp.maximum(strict, rounding)


def _outgrows_iterate(
    rule: Rule, margin: Scalar, violation: Scalar, worth: Vector
) -> Bool[Array, ""]:
    """`worth` is the misses times the iterate. Rounding alone can make an iterate huge."""
    is_rounding = violation <= by_bits(RESIDUE_BY_BITS, rule.dtype)
    return is_rounding | (jnp.sum(jnp.abs(worth)) <= LENIENCE * margin)


def _at_some_level(
    test: Callable[[Vector], Bool[Array, ""]], certificate: Vector, is_due: Bool[Array, ""]
) -> Bool[Array, ""]:
    """Whether it is due, and its entries above some level pass the test."""

    def lower(state: tuple[Array, Array]) -> tuple[Array, Array]:
        count, has_passed = state
        level = FIRST_LEVEL * NEXT_LEVEL ** count.astype(certificate.dtype)
        large = jnp.where(jnp.abs(certificate) > level, certificate, 0)
        return count + 1, has_passed | (is_due & test(large))

    def goes_on(state: tuple[Array, Array]) -> Bool[Array, ""]:
        return (state[0] < LEVELS) & anywhere(is_due & ~state[1])

    return while_loop(goes_on, lower, (jnp.int32(0), jnp.zeros_like(is_due)))[1]


def _cancel(misses: Vector, terms: Vector) -> Bool[Array, ""]:
    return jnp.all((terms == 0) | (jnp.abs(misses) <= CANCELLED * terms))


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
    terms = problem.b * (rows * dy)
    margin, expected = -jnp.sum(terms), jnp.maximum(x_size, largest(terms))
    misses = columns * multiply(problem.A, rows * dy, transpose=True)
    violation, on_curves = largest(misses), jnp.where(cone._rows().entrywise, 0, dy)
    squared_slide = (violation + float(jnp.finfo(dy.dtype).eps)) * largest(on_curves)

    def cancels(large: Vector) -> Bool[Array, ""]:
        y = rows * large
        return (-jnp.sum(problem.b * y) > KEPT_MARGIN * margin) & _cancel(
            multiply(problem.A, y, transpose=True), term_sizes(problem.A, y, transpose=True)
        )

    is_near = (
        (margin > _noise(rule, margin) * largest(terms))
        & _outgrows_data(rule, margin, violation, expected)
        & _is_clear_of_curves(margin, problem.b, rows * on_curves, rows**2 * squared_slide)
    )
    return _at_some_level(cancels, dy, is_near), rows * dy


def _follow(posed: Posed, ray: Vector) -> tuple[Vector, Vector, Scalar]:
    """How the rows move, the part of that which leaves the cone, and the margin."""
    problem, rows, limits = (
        posed.problem,
        posed.scaling.rows,
        posed.problem.relaxation.limits,
    )
    moved, margin = rows * multiply(problem.A, ray), -jnp.sum(problem.c * ray)
    misses = posed.cone._nearest_in_dual(jnp.where(problem.masked, -jnp.inf, moved))
    if limits is None:
        return moved, misses, margin
    price = jnp.sum(limits / rows * jnp.abs(misses))  # a soft row only adds to the cost
    return moved, jnp.where(limits > 0, 0, misses), margin - price


def as_ray(posed: Posed, dx: Vector, y: Vector) -> tuple[Bool[Array, ""], Vector]:
    """Whether this direction is one, and its proper form. `y` is the iterate's."""
    problem, (rows, columns, curvature, _, y_size), cone, rule = posed
    dx, c = quotient(dx / columns, largest(dx / columns)), columns * problem.c
    ray, expected = columns * dx, jnp.maximum(y_size, largest(c * dx))
    moved, misses, margin = _follow(posed, ray)
    dearest, limits = largest(c), problem.relaxation.limits
    if limits is not None:
        dearest = jnp.maximum(dearest, largest(limits / rows))
    bends = quotient(columns, curvature) * multiply(problem.P, ray)
    violation = jnp.maximum(largest(misses), largest(bends))
    is_flat = cone._rows().entrywise | problem.masked
    on_curves = jnp.where(is_flat, 0, jnp.abs(moved))
    squared_slide = largest(misses * on_curves)
    unseen = float(jnp.finfo(dx.dtype).eps) * largest(on_curves) ** 2

    def cancels(large: Vector) -> Bool[Array, ""]:
        x = columns * large
        (_, misses, earned), terms = _follow(posed, x), rows * term_sizes(problem.A, x)
        is_faint = (terms > 0) & (terms < LEAST_CURVED_TERMS * jnp.sqrt(squared_slide))
        return (
            (earned > KEPT_MARGIN * margin)
            & _cancel(misses, terms)
            & ~jnp.any(is_faint & ~is_flat)
            & _cancel(multiply(problem.P, x), term_sizes(problem.P, x))
        )

    is_near = (
        (margin > _noise(rule, margin) * expected)
        # Under a huge penalty, a tiny violation could buy the whole margin.
        & (violation * dearest <= LENIENCE * margin)
        & _outgrows_data(rule, margin, violation, expected)
        & _outgrows_iterate(rule, margin, violation, misses * y / rows)
        & _is_clear_of_curves(margin, c, dx, squared_slide + unseen)
    )
    return _at_some_level(cancels, dx, is_near), ray


def decide(
    posed: Posed, after: Iterate, dx: Vector, dy: Vector, *, solved: Bool[Array, ""]
) -> tuple[Int[Array, ""], Iterate]:
    """The status, and the point or the certificate. UNBOUNDED here means only a ray.

    Without a solution the iterates drift, and their drift tends to a certificate.
    """
    infeasible, dy = as_contradiction(posed, dy)
    unbounded, dx = as_ray(posed, dx, after.y)
    status = jnp.where(unbounded, int(Status.UNBOUNDED), RUNNING)
    status = jnp.where(infeasible, int(Status.INFEASIBLE), status)
    status = jnp.where(solved, int(Status.SOLVED), status).astype(jnp.int32)
    x = jnp.where(status == int(Status.UNBOUNDED), dx, after.x)
    y = jnp.where(status == int(Status.INFEASIBLE), dy, after.y)
    return status, Iterate(x, y, after.s)
