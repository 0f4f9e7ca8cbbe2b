"""Finds a direction of unbounded descent where the iterates cannot show one.

As x runs away, the iterates lose the digits that would tell its direction. But a ray is any
solution of -A d in K, P d = 0 and c'd = -1, and least squares finds one at its own scale.
"""

import jax.numpy as jnp
from jax import Array

from ....._base.shapes import Bool, Int
from .....cones import Product, Zero
from ...._common import largest, quotient, select, while_loop
from ...._solution import Status
from ...certificates import as_ray
from ...equilibration import Scaling
from ...matrices import Vector
from ...posed import Posed
from ...problem import Iterate, Problem, Progress
from .search import Centre, newton_step, search_from

_FAR = 1e10  # a bound that no ray meets


def _conditions_of_a_ray(problem: Problem, scaling: Scaling) -> Problem:
    """In equilibrated units."""
    scaled = scaling.applied_to(problem)
    equations = quotient(scaled.c, jnp.linalg.norm(scaled.c))[None]
    P, A = scaled.arrays
    if P is not None:
        size = scaling.curvature * scaling.primal / scaling.dual
        equations = jnp.concatenate([quotient(P, size), equations])
    b = jnp.pad(_FAR * problem.masked.astype(scaled.b.dtype), (0, len(equations)))
    return Problem(
        None,
        jnp.zeros_like(scaled.c),
        jnp.concatenate([A, equations]),
        b.at[-1].set(-1),
        Product(scaled.cone, Zero(len(equations))),
        b > 0,
    )


def _less_violating(scaled: Problem, x: Vector) -> Vector:
    """A Newton step on the squared distance of b - Ax from the cone."""
    one, no_multipliers = jnp.ones_like(x[0]), jnp.zeros_like(scaled.b)
    weight = float(jnp.finfo(x.dtype).eps) * one
    centre = Centre(Iterate(x, no_multipliers, no_multipliers), one, weight, weight, one)
    return newton_step(scaled, centre, search_from(scaled, centre)).x


def seek_ray(
    posed: Posed, progress: Progress, last_step: Int[Array, ""], *, is_due: Bool[Array, ""]
) -> Progress:
    """The problem becomes UNBOUNDED if it has a ray, and otherwise keeps its status."""
    scaling = posed.scaling
    conditions = _conditions_of_a_ray(posed.problem, scaling)

    def goes_on(state: tuple[Vector, Progress]) -> Bool[Array, ""]:
        return (
            is_due
            & (state[1].status != int(Status.UNBOUNDED))
            & (state[1].steps < last_step)
        )

    def advance(state: tuple[Vector, Progress]) -> tuple[Vector, Progress]:
        direction, old = _less_violating(conditions, state[0]), state[1]
        is_ray, ray = as_ray(posed, direction * scaling.columns, old.point.y)
        found = Progress(old.point._replace(x=ray), jnp.int32(Status.UNBOUNDED), old.steps)
        return direction, select(is_ray, found, old)._replace(steps=old.steps + 1)

    x = progress.point.x / scaling.columns
    return while_loop(goes_on, advance, (quotient(x, largest(x)), progress))[1]
