"""The optimality conditions, from which a solution gets its polish and its derivatives."""

from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from ..._base.shapes import Bool, Int, Scalar
from ...cones import Cone
from .._common import T, cast
from .._linear import solve_matrix_free, transposed
from .._polish import MAX_STEPS, Verdict, polish
from .._staging import Target, staged
from . import native, sparse
from .equilibration import Scaling
from .factorization import solve_formed, solve_reduced_first
from .matrices import Matrix, Operator, Vector, multiply
from .methods import CLARABEL, INTERIOR_POINT, Request
from .problem import Iterate, Problem
from .termination import Rule, eps_of

# The conditions of operators and sparse matrices are factorized up to this n + m.
_MAX_FORMED = 1024
_INEXACT = 1e-4  # the share of the residual that a step of the polish may leave
_POLISHED = 1e-14  # an error of the rule that no further step is worth


class Optimality(eqx.Module):
    """The conditions in the unknown [x, v], in equilibrated units, which are constants.

    y and -s are the parts of v in the dual cone and in the negated cone. With the dual
    projection's Jacobian D, that of the conditions is [[P, A'D], [A, D - I]].
    """

    problem: Problem
    scaling: Scaling  # with no cone, which has to carry the slopes' derivatives
    request: Request
    solved: Bool[Array, ""] | None = None  # None where no derivative is taken

    @property
    def size(self) -> int:
        return self.problem.c.size + self.problem.b.size

    @property
    def is_factorized(self) -> bool:
        return self.problem.is_dense or self.size <= _MAX_FORMED

    @property
    def is_cheap_to_polish(self) -> bool:
        """Otherwise the polish waits until a derivative is asked for."""
        if self.request.method == CLARABEL:
            return False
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

    def _times(self, matrix: Matrix | None, x: Vector, transpose: bool = False) -> Vector:
        """With a mask on either side, a failed problem's NaNs reach no derivative."""
        if self.solved is None:
            return multiply(matrix, x, transpose)
        product = multiply(matrix, jnp.where(self.solved, x, 0), transpose)
        return jnp.where(self.solved, product, 0)

    def unmasked(self, masked: "Optimality", whole: "Optimality") -> "Optimality":
        P, A = (
            getattr((masked if isinstance(matrix, Operator) else whole).problem, name)
            for name, matrix in [("P", self.problem.P), ("A", self.problem.A)]
        )
        return replace(masked, problem=replace(masked.problem, P=P, A=A))

    def residual(self, root: Vector) -> Vector:
        problem, scaling, (x, y, s) = self.problem, self.scaling, self.point(root)
        dual = self._times(problem.P, x) + problem.c + self._times(problem.A, y, True)
        primal = self._times(problem.A, x) + s - problem.b
        return jnp.concatenate(
            [dual * (scaling.columns / scaling.dual), primal / scaling.units.s]
        )

    def outputs(self, root: Vector) -> tuple[Iterate, Scalar]:
        problem, (x, y, s) = self.problem, self.point(root)
        objective = x @ (self._times(problem.P, x) / 2 + problem.c)
        return Iterate(x, y, jnp.where(problem.masked, jnp.inf, s)), objective

    def polished(self, root: Vector, solved: Bool[Array, ""]) -> Vector:
        return staged(
            _polish_late,
            self,
            root,
            solved,
            like=root,
            size=self.size**2,
            is_kernel=_is_native,
        )

    def solve(self, root: Vector, rhs: Vector, transpose: bool) -> Vector:
        arguments = self, transpose, root, rhs
        return staged(_solve, *arguments, like=rhs, size=self.size**2, is_kernel=_is_native)


def _is_native(target: Target, system: Optimality, *_: object) -> bool:
    return system.request.choose(target, system.problem) == INTERIOR_POINT


def _as_solved(target: Target, system: Optimality) -> Optimality:
    """The system as the chosen method saw it."""
    request = system.request.settled(target, system.problem)
    return Optimality(request.prepared(system.problem), system.scaling, request)


def within_range(root: Vector, dtype: DTypeLike) -> Vector:
    """In equilibrated units, the slack of a loose bound may overflow."""
    most = float(jnp.finfo(dtype).max) / 2
    return jnp.clip(root, -most, most).astype(dtype)


def widened(target: Target, problem: Problem, tree: T) -> T:
    """float64 where the platform has it. An operator has been traced in its own dtype."""
    is_refused = target.platform != "cpu" and "pallas" in problem.cone._implementations()
    widens = target.has_float64 and not problem.has_operator and not is_refused
    return cast(tree, jnp.float64) if widens else tree


def _solve(
    target: Target, system: Optimality, transpose: bool, root: Vector, rhs: Vector
) -> Vector:
    if _is_native(target, system):
        return native.invert(system.problem, system.scaling, root, rhs, transpose)
    system = _as_solved(target, system)
    arguments = widened(target, system.problem, (system, root, rhs))
    eps = float(jnp.finfo(rhs.dtype).eps)
    return _invert(*arguments, transpose=transpose, eps=eps).astype(rhs.dtype)


def _invert(
    system: Optimality,
    root: Vector,
    rhs: Vector,
    *,
    transpose: bool,
    eps: float,
    slack: float = 0,
) -> Vector:
    """`eps` is that of the data. The solve may miss `slack` times the right-hand side."""
    if system.request.method == CLARABEL:
        return _invert_on_host(system, root, rhs, transpose, eps, slack)
    apply, n = jax.linearize(system.residual, root)[1], system.problem.c.size
    if not system.is_factorized:
        return solve_matrix_free(transposed(apply) if transpose else apply, rhs)
    if not (system.problem.is_dense and root.dtype == jnp.float64):
        return solve_formed(apply, n, rhs, transpose, eps)
    scaled = system.scaling._replace(cone=system.cone).applied_to(system.problem)
    return solve_reduced_first(apply, scaled, root[n:], rhs, transpose, eps)


def _invert_on_host(
    system: Optimality, root: Vector, rhs: Vector, transpose: bool, eps: float, slack: float
) -> Vector:
    """The Jacobian and its transpose come down to one symmetric system in dx and dy."""
    problem, scaling = system.problem, system.scaling._replace(cone=system.cone)
    rows, columns, n = scaling.rows, scaling.columns, problem.c.size
    dual, primal = jnp.split(rhs, [n])
    if transpose:
        dual += columns * multiply(problem.A, rows * primal, True)
    dx, dy = sparse.solve_linearized(problem, scaling, root[n:], dual, primal, eps, slack)
    moved = 0 if transpose else rows * multiply(problem.A, columns * dx)
    return jnp.concatenate([dx, dy + (moved - primal)])


def polish_root(
    system: Optimality,
    rule: Rule,
    root: Vector,
    solved: Bool[Array, ""],
    only_to_pass: bool = False,
    max_steps: Int[Array, ""] | int = MAX_STEPS,
) -> tuple[Vector, Bool[Array, ""]]:
    problem, eps = system.problem, eps_of(rule.bits)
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
        passes = rule.is_met(errors)
        return Verdict(
            jnp.where(only_to_pass & passes, 0, jnp.maximum(primal, dual)), passes
        )

    solve = partial(_invert, system, transpose=False, eps=eps, slack=_INEXACT)
    enough = max(2 * eps + 8 * working_eps, _POLISHED)
    return polish(residual, solve, judge, root, enough, solved, max_steps)


def _polish_late(
    target: Target, system: Optimality, root: Vector, solved: Bool[Array, ""]
) -> Vector:
    if _is_native(target, system):
        return root
    wide, start = widened(target, system.problem, (_as_solved(target, system), root))
    if wide.is_cheap_to_polish:  # on this platform, so the iteration has done it
        return root
    rule = Rule.of(wide.problem, jnp.ones_like(start[0]), jnp.finfo(root.dtype).bits)
    return within_range(polish_root(wide, rule, start, solved)[0], root.dtype)
