"""The optimality conditions, from which a solution gets its polish and its derivatives."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._base.shapes import Bool, Scalar
from ...cones import Cone
from .._common import T, cast, largest, select
from .._linear import (
    Linear,
    solve_dense,
    solve_matrix_free,
    solve_with_shifts,
    transposed,
)
from .._polish import polish
from .._staging import Target, staged
from .equilibration import Scaling
from .matrices import Operator, Vector, multiply
from .normal_equations import boosted, penalty_hessian
from .problem import Iterate, Problem
from .termination import Rule

# The conditions of operators and sparse matrices are factorized up to this n + m.
_MAX_FORMED = 1024
# Those of arrays are reduced to n unknowns past this n + m, if m is many times n.
_MAX_UNREDUCED, _TALL = 256, 3
# The reduced matrix loses digits to a large penalty, and a thin wedge needs one.
_REDUCED_SHIFTS = [1e-6, 1e-9, 1e-12, 1e-3]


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
    def cone(self) -> Cone:
        return self.problem.cone._rescaled(self.scaling.rows)

    def root(self, point: Iterate) -> Vector:
        x, y, s = map(jnp.divide, point, self.scaling.units)
        most = float(jnp.finfo(s.dtype).max) / 2
        return jnp.concatenate([x, y - jnp.clip(s, -most, most)])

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
        """With no factorization a polish is dear, so it waits for a derivative."""
        if self.is_factorized:
            return root
        return staged(_polish_late, self, root, solved, like=root, size=self.size**2)

    def solve(self, root: Vector, rhs: Vector, transpose: bool) -> Vector:
        return staged(_solve, transpose, self, root, rhs, like=rhs, size=self.size**2)


def widened(target: Target, problem: Problem, tree: T) -> T:
    """float64 where the platform has it. An operator has been traced in its own dtype."""
    has_operator = isinstance(problem.A, Operator) or isinstance(problem.P, Operator)
    return cast(tree, jnp.float64) if target.has_float64 and not has_operator else tree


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
    oriented = transposed if transpose else lambda each: each
    if not system.is_factorized:
        return solve_matrix_free(oriented(apply), rhs)
    is_tall = system.size > _MAX_UNREDUCED and system.problem.b.size > _TALL * n
    if is_tall and system.problem.is_dense and root.dtype == jnp.float64:
        return solve_with_shifts(
            oriented(apply),
            lambda shift: oriented(_reduced_inverse(system, root, shift)),
            _REDUCED_SHIFTS,
            lambda x: jnp.full_like(x, 16 * largest(x)),
            rhs,
            float(jnp.finfo(root.dtype).eps),
        )
    identity = jnp.eye(root.size, dtype=root.dtype)
    matrix = jax.vmap(apply, out_axes=1)(identity)
    # Proximal terms in x and in y, with which a convex problem's matrix is invertible.
    regularizer = identity.at[n:, n:].set(-identity[n:, n:] - matrix[n:, n:])
    # Pivots from P would form A P⁻¹ A', whose condition number is the square of A's.
    holds_p = jnp.arange(root.size) < n
    return solve_dense(matrix, regularizer, rhs, transpose, eps, holds_p)


def _reduced_inverse(system: Optimality, root: Vector, shift: Scalar) -> Linear:
    """The method of multipliers' step on the linear system: an inverse, nearly."""
    problem = system.scaling._replace(cone=system.cone).applied_to(system.problem)
    n, penalty = problem.c.size, 1 / shift
    y = problem.cone._nearest_in_dual(root[n:])
    stretched = y - penalty * problem.cone._nearest(-root[n:])
    # Cholesky's method would fail on a P that rounding has left slightly indefinite.
    hessian = penalty_hessian(problem, stretched, penalty, 1e-8)
    factors = jax.scipy.linalg.lu_factor(boosted(hessian))
    _, jacobian = jax.linearize(lambda v: problem.cone._nearest_in_dual(v), stretched)

    def step(rhs: Vector) -> Vector:
        dual, primal = jnp.split(rhs, [n])
        dx = jax.scipy.linalg.lu_solve(
            factors, dual + penalty * multiply(problem.A, jacobian(primal), True)
        )
        miss = multiply(problem.A, dx) - primal
        pressed = jacobian(miss)
        dy, ds = penalty * pressed, pressed - miss
        return jnp.concatenate([dx, dy - ds])

    return step


def polish_point(
    system: Optimality, rule: Rule, point: Iterate, solved: Bool[Array, ""]
) -> Iterate:
    """The polished point if the rule finds it better, and otherwise the one given."""
    problem, eps = system.problem, float(jnp.finfo(f"float{rule.bits}").eps)
    # A loose bound's row holds nothing but its own rounding error, which may be huge.
    noise = 4 * float(jnp.finfo(problem.b.dtype).eps) * jnp.abs(problem.b)
    noise = jnp.concatenate([jnp.zeros_like(problem.c), noise / system.scaling.units.s])

    def residual(root: Vector) -> Vector:
        value = system.residual(root)
        return jnp.where(jnp.abs(value) <= noise, 0, value)

    def error_of(point: Iterate) -> Scalar:
        return jnp.max(jnp.stack(rule.errors(problem, point)))

    root, is_better = polish(
        residual,
        partial(_invert, system, transpose=False, eps=eps),
        lambda root: error_of(system.point(root, in_cones=True)),
        system.root(point),
        error_of(point),
        jnp.minimum(2 * eps, rule.tolerance),
        solved,
    )
    return select(is_better, system.point(root, in_cones=True), point)


def _polish_late(
    target: Target, system: Optimality, root: Vector, solved: Bool[Array, ""]
) -> Vector:
    wide, start = widened(target, system.problem, (system, root))
    rule = Rule.of(wide.problem, jnp.ones_like(start[0]), jnp.finfo(root.dtype).bits)
    point = polish_point(wide, rule, wide.point(start, in_cones=True), solved)
    return wide.root(point).astype(root.dtype)
