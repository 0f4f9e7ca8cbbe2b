"""The optimality conditions, from which a solution gets its polish and its derivatives."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from ..._base.shapes import Bool
from .._common import largest
from .._constants import POLISHED, RESIDUAL_NOISE
from .._polish import Verdict, polish
from .equilibration import Scaling
from .matrices import Matrix, Vector, multiply
from .problem import Iterate, Problem
from .relaxation import Splitter
from .rule import Rule

_MOST_GROWTH = 1e3  # of x in a polish


class Conditions(eqx.Module):
    """The conditions in the unknown [x, v], in equilibrated units, which are constants.

    y and -s are the parts of v in the dual cone and in the negated cone. With the dual
    projection's Jacobian D, that of the conditions is [[P, A'D], [A, D - I]].
    """

    problem: Problem
    scaling: Scaling

    @property
    def dim(self) -> int:
        return self.problem.n + self.problem.m

    @property
    def splitter(self) -> Splitter:
        problem, (_, of_y, of_s) = self.problem, self.scaling.units
        cone = problem.cone._rescaled(self.scaling.rows)
        return Splitter(cone, problem.relaxation.in_units(of_y, of_s))

    def root(self, point: Iterate) -> Vector:
        x, y, s = map(jnp.divide, point, self.scaling.units)
        return within_range(jnp.concatenate([x, y - s]), s.dtype)

    def point(self, root: Vector, *, in_cones: bool = False) -> Iterate:
        """`in_cones` spends a second projection, so that s has no rounding error of y."""
        x, v = jnp.split(root, [self.problem.n])
        splitter = self.splitter
        y = splitter.multipliers(v)
        s = splitter.slacks(v, None if in_cones else y)
        return Iterate(*map(jnp.multiply, (x, y, s), self.scaling.units))

    def _times(
        self, matrix: Matrix | None, x: Vector, *, transpose: bool = False
    ) -> Vector:
        return multiply(matrix, x, transpose=transpose)

    def residual(self, root: Vector) -> Vector:
        problem, scaling, (x, y, s) = self.problem, self.scaling, self.point(root)
        pull = self._times(problem.A, y, transpose=True)
        dual = self._times(problem.P, x) + problem.c + pull
        primal = self._times(problem.A, x) + s - problem.b
        return jnp.concatenate(
            [dual * (scaling.columns / scaling.dual), primal / scaling.units.s]
        )


def within_range(root: Vector, dtype: DTypeLike) -> Vector:
    """In equilibrated units, the slack of a loose bound may overflow."""
    most = float(jnp.finfo(dtype).max) / 2
    return jnp.clip(root, -most, most).astype(dtype)


def rounding_of(rule: Rule, working: DTypeLike) -> float:
    """An error that no further step is worth."""
    return max(2 * rule.eps + 8 * float(jnp.finfo(working).eps), POLISHED)


def polish_root(
    conditions: Conditions,
    rule: Rule,
    solve: Callable[[Vector, Vector], Vector],
    root: Vector,
    *,
    is_wanted: Bool[Array, ""],
) -> tuple[Vector, Verdict]:
    """`polish`, judged by the rule."""
    problem = conditions.problem
    # A loose bound's row holds nothing but its own rounding error, which may be huge.
    working_eps = float(jnp.finfo(problem.b.dtype).eps)
    noise = RESIDUAL_NOISE * working_eps * jnp.abs(problem.b)
    noise = jnp.concatenate([jnp.zeros_like(problem.c), noise / conditions.scaling.units.s])

    # Far along a flat direction the terms are so large that any point would pass.
    farthest = _MOST_GROWTH * (1 + largest(root[: problem.n]))

    def residual(root: Vector) -> Vector:
        value = conditions.residual(root)
        return jnp.where(jnp.abs(value) <= noise, 0, value)

    def judge(root: Vector) -> Verdict:
        """The gap follows from the residuals, but has far more rounding error."""
        errors = rule.errors(problem, conditions.point(root, in_cones=True))
        is_near = largest(root[: problem.n]) <= farthest
        error = jnp.where(is_near, jnp.maximum(errors.primal, errors.dual), jnp.inf)
        return Verdict(error, is_near & rule.is_met(errors))

    enough = rounding_of(rule, problem.b.dtype)
    return polish(residual, solve, judge, root, enough=enough, is_wanted=is_wanted)
