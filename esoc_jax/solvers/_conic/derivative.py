"""The optimality conditions, from which a solution gets its polish and its derivatives."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from ..._base.shapes import Bool, Scalar
from ...cones import Cone
from .._common import T, cast
from .._linear import solve_matrix_free, transposed
from .._polish import Verdict, polish
from .._staging import Target, staged
from .equilibration import Scaling
from .factorization import solve_formed, solve_reduced_first
from .matrices import Operator, Vector, multiply
from .problem import Iterate, Problem
from .termination import Rule

# The conditions of operators and sparse matrices are factorized up to this n + m.
_MAX_FORMED = 1024
_POLISHED = 1e-14  # an error of the rule that no further step is worth


class Optimality(eqx.Module):
    """The conditions in the unknown [x, v], in equilibrated units, which are constants.

    y and -s are the parts of v in the dual cone and in the negated cone. With the dual
    projection's Jacobian D, that of the conditions is [[P, A'D], [A, D - I]].
    """

    problem: Problem
    scaling: Scaling  # with no cone, which has to carry the slopes' derivatives

    @property
    def size(self) -> int:
        return self.problem.c.size + self.problem.b.size

    @property
    def is_factorized(self) -> bool:
        return self.problem.is_dense or self.size <= _MAX_FORMED

    @property
    def is_cheap_to_polish(self) -> bool:
        """Otherwise the polish waits until a derivative is asked for."""
        is_reduced = self.problem.is_dense and self.problem.c.dtype == jnp.float64
        return is_reduced or self.size <= _MAX_FORMED

    @property
    def cone(self) -> Cone:
        return self.problem.cone._rescaled(self.scaling.rows)

    def root(self, point: Iterate) -> Vector:
        x, y, s = map(jnp.divide, point, self.scaling.units)
        return within_range(jnp.concatenate([x, y - s]), s.dtype)

    def point(self, root: Vector, in_cones: bool = False) -> Iterate:
        """`in_cones` spends a second projection, so that s has no rounding error of y."""
        x, v = jnp.split(root, [self.problem.c.size])
        y = self.cone._nearest_in_dual(v)
        s = self.cone._nearest(-v) if in_cones else y - v
        return Iterate(*map(jnp.multiply, (x, y, s), self.scaling.units))

    def residual(self, root: Vector) -> Vector:
        problem, scaling, (x, y, s) = self.problem, self.scaling, self.point(root)
        dual = multiply(problem.P, x) + problem.c + multiply(problem.A, y, True)
        primal = multiply(problem.A, x) + s - problem.b
        return jnp.concatenate(
            [dual * (scaling.columns / scaling.dual), primal / scaling.units.s]
        )

    def outputs(self, root: Vector) -> tuple[Iterate, Scalar]:
        point = self.point(root)
        return point, self.problem.objective(point.x)

    def polished(self, root: Vector, solved: Bool[Array, ""]) -> Vector:
        if self.is_cheap_to_polish:
            return root
        return staged(_polish_late, self, root, solved, like=root, size=self.size**2)

    def solve(self, root: Vector, rhs: Vector, transpose: bool) -> Vector:
        return staged(_solve, transpose, self, root, rhs, like=rhs, size=self.size**2)


def within_range(root: Vector, dtype: DTypeLike) -> Vector:
    """In equilibrated units, the slack of a loose bound may overflow."""
    most = float(jnp.finfo(dtype).max) / 2
    return jnp.clip(root, -most, most).astype(dtype)


def widened(target: Target, problem: Problem, tree: T) -> T:
    """float64 where the platform has it. An operator has been traced in its own dtype."""
    has_operator = isinstance(problem.A, Operator) or isinstance(problem.P, Operator)
    is_refused = target.platform != "cpu" and problem.cone._names_pallas()
    widens = target.has_float64 and not has_operator and not is_refused
    return cast(tree, jnp.float64) if widens else tree


def _solve(
    target: Target, transpose: bool, system: Optimality, root: Vector, rhs: Vector
) -> Vector:
    arguments = widened(target, system.problem, (system, root, rhs))
    eps = float(jnp.finfo(rhs.dtype).eps)
    return _invert(*arguments, transpose=transpose, eps=eps).astype(rhs.dtype)


def _invert(
    system: Optimality, root: Vector, rhs: Vector, *, transpose: bool, eps: float
) -> Vector:
    """`eps` is that of the data."""
    apply, n = jax.linearize(system.residual, root)[1], system.problem.c.size
    if not system.is_factorized:
        return solve_matrix_free(transposed(apply) if transpose else apply, rhs)
    if not (system.problem.is_dense and root.dtype == jnp.float64):
        return solve_formed(apply, n, rhs, transpose, eps)
    scaled = system.scaling._replace(cone=system.cone).applied_to(system.problem)
    return solve_reduced_first(apply, scaled, root[n:], rhs, transpose, eps)


def polish_root(
    system: Optimality, rule: Rule, root: Vector, solved: Bool[Array, ""]
) -> tuple[Vector, Bool[Array, ""]]:
    problem, eps = system.problem, float(jnp.finfo(f"float{rule.bits}").eps)
    # A loose bound's row holds nothing but its own rounding error, which may be huge.
    working_eps = float(jnp.finfo(problem.b.dtype).eps)
    noise = 4 * working_eps * jnp.abs(problem.b)
    noise = jnp.concatenate([jnp.zeros_like(problem.c), noise / system.scaling.units.s])

    def residual(root: Vector) -> Vector:
        value = system.residual(root)
        return jnp.where(jnp.abs(value) <= noise, 0, value)

    def judge(root: Vector) -> Verdict:
        """The gap follows from the residuals, but has far more rounding error."""
        primal, dual, _ = errors = rule.errors(problem, system.point(root, in_cones=True))
        return Verdict(jnp.maximum(primal, dual), rule.is_met(errors))

    solve = partial(_invert, system, transpose=False, eps=eps)
    enough = max(2 * eps + 8 * working_eps, _POLISHED)
    return polish(residual, solve, judge, root, enough, solved)


def _polish_late(
    target: Target, system: Optimality, root: Vector, solved: Bool[Array, ""]
) -> Vector:
    wide, start = widened(target, system.problem, (system, root))
    if wide.is_cheap_to_polish:  # on this platform, so the iteration has done it
        return root
    rule = Rule.of(wide.problem, jnp.ones_like(start[0]), jnp.finfo(root.dtype).bits)
    return within_range(polish_root(wide, rule, start, solved)[0], root.dtype)
