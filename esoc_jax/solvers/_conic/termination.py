"""Decides whether an iterate solves a conic problem, or proves that nothing does.

Every test is made in the equilibrated units, so the units of the data do not matter.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._common import RUNNING, largest
from .._solution import Status
from .equilibration import Scaling
from .problem import Problem, multiply, multiply_transpose


class Iterate(NamedTuple):
    """s is in the cone, y is in its dual, and they are orthogonal."""

    x: Array
    y: Array
    s: Array


def errors(
    problem: Problem, scaling: Scaling, point: Iterate
) -> tuple[Array, Array, Array]:
    """The relative primal residual, dual residual and duality gap.

    An entry of b or c loosens its own row alone, so a huge bound hides no violation.
    """
    x, y, s = point
    rows, columns = scaling.rows, scaling.columns
    Ax, Px = multiply(problem.A, x), multiply(problem.P, x)
    Aty = multiply_transpose(problem.A, y)
    primal_size = rows * jnp.abs(problem.b) + largest(rows * Ax) + scaling.primal
    dual_size = jnp.maximum(largest(columns * Px), largest(columns * Aty)) + scaling.dual
    terms = jnp.stack([x @ Px, problem.c @ x, problem.b @ y])
    return (
        largest(rows * (Ax + s - problem.b) / primal_size),
        largest(columns * (Px + problem.c + Aty) / dual_size),
        jnp.abs(terms.sum()) / (largest(terms) + scaling.primal * scaling.dual),
    )


def decide(
    problem: Problem,
    scaling: Scaling,
    before: Iterate,
    after: Iterate,
    tolerance: Array,
) -> tuple[Array, Iterate]:
    """The status, and the solution or the certificate.

    Without a solution the iterates drift, and their difference tends to a certificate.
    """
    rows, columns = scaling.rows, scaling.columns
    solved = largest(jnp.stack(errors(problem, scaling, after))) <= tolerance
    # A certificate rules out solutions up to 1 / strictness times the data's size.
    eps = float(jnp.finfo(after.x.dtype).eps)
    strictness, noise = 1e-7 if eps < 1e-10 else 1e-4, 100 * eps

    def unit(a: Array, units: Array) -> Array:
        size = largest(a / units)
        return a / jnp.where(size > 0, size, 1)

    dy = rows * scaling.cone.dual.project(unit(after.y - before.y, rows) / rows)
    gain = -problem.b @ dy
    reach = jnp.maximum(scaling.primal, largest(problem.b * dy))
    leak = largest(columns * multiply_transpose(problem.A, dy))
    infeasible = (gain > noise * reach) & (leak * reach <= strictness * gain)

    dx = unit(after.x - before.x, columns)
    gain = -problem.c @ dx
    reach = jnp.maximum(scaling.dual, largest(problem.c * dx))
    leak = largest(scaling.cone.dual.project(rows * multiply(problem.A, dx)))
    bend = largest(columns * multiply(problem.P, dx))
    unbounded = (gain > noise * reach) & (leak * reach <= strictness * gain)
    unbounded &= bend * reach <= strictness * gain * scaling.curvature

    status = jnp.select(
        [solved, infeasible, unbounded],
        [int(Status.SOLVED), int(Status.INFEASIBLE), int(Status.UNBOUNDED)],
        RUNNING,
    ).astype(jnp.int32)
    x = jnp.where(status == int(Status.UNBOUNDED), dx, after.x)
    y = jnp.where(status == int(Status.INFEASIBLE), dy, after.y)
    return status, Iterate(x, y, after.s)
