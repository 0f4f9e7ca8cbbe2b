"""The optimality conditions, from which a solution gets its derivatives."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._base.shapes import Scalar
from ...cones import Cone
from .._common import largest
from .._implicit import Linear, solve_dense, solve_matrix_free
from .equilibration import Scaling
from .matrices import Vector, multiply
from .normal_equations import boosted, penalty_hessian
from .problem import Iterate, Problem

_PENALTY, _WEIGHT = 1e6, 1e-8
_MAX_REFINEMENTS = 50


class Optimality(eqx.Module):
    """The conditions in the unknown [x, v], in equilibrated units, which are constants.

    y and the penalty times s are the Moreau parts of v, as in `newton.py`.
    """

    problem: Problem
    scaling: Scaling  # with no cone, which has to carry the slopes' derivatives

    @property
    def is_reduced(self) -> bool:
        """Whether to solve in x alone, which squares the condition number."""
        return self.problem.is_dense and self.problem.c.dtype == jnp.float64

    @property
    def penalty(self) -> float:
        return _PENALTY if self.is_reduced else 1

    def root(self, point: Iterate) -> Vector:
        x, y, s = map(jnp.divide, point, self.scaling.units)
        most = float(jnp.finfo(s.dtype).max) / (2 * self.penalty)
        return jnp.concatenate([x, y - self.penalty * jnp.clip(s, -most, most)])

    @property
    def cone(self) -> Cone:
        return self.problem.cone._rescaled(self.scaling.rows)

    def unpack(self, root: Vector) -> Iterate:
        x, v = jnp.split(root, [self.problem.c.size])
        y = self.cone._nearest_in_dual(v)
        return Iterate(
            *map(jnp.multiply, (x, y, (y - v) / self.penalty), self.scaling.units)
        )

    def residual(self, root: Vector) -> Vector:
        problem, scaling, (x, y, s) = self.problem, self.scaling, self.unpack(root)
        dual = multiply(problem.P, x) + problem.c + multiply(problem.A, y, True)
        primal = multiply(problem.A, x) + s - problem.b
        return jnp.concatenate(
            [dual * (scaling.columns / scaling.dual), primal / scaling.units.s]
        )

    def outputs(self, root: Vector) -> tuple[Iterate, Scalar]:
        point = self.unpack(root)
        return point, point.x @ (multiply(self.problem.P, point.x) / 2 + self.problem.c)


def invert(system: Optimality, root: Vector, rhs: Vector) -> Vector:
    """The Jacobian is [[P, A'D], [A, (D - I) / penalty]], with the dual projection's D."""
    apply, n = jax.linearize(system.residual, root)[1], system.problem.c.size
    if not system.problem.is_dense:
        return solve_matrix_free(apply, rhs)
    if system.is_reduced:
        step = _proximal_step(*lax.stop_gradient((system, root)))

        def transposed(rhs: Vector) -> Vector:
            return jax.linear_transpose(step, rhs)(rhs)[0]

        return lax.custom_linear_solve(apply, rhs, _refining(step), _refining(transposed))
    identity = jnp.eye(root.size, dtype=root.dtype)
    matrix = jax.vmap(apply, out_axes=1)(identity)
    # Proximal terms in x and in y, with which a convex problem's matrix is invertible.
    return solve_dense(
        matrix, identity.at[n:, n:].set(-identity[n:, n:] - matrix[n:, n:]), rhs
    )


def _proximal_step(system: Optimality, root: Vector) -> Linear:
    """The method of multipliers' step on the linear system: an inverse, nearly."""
    problem, n = (
        system.scaling._replace(cone=system.cone).applied_to(system.problem),
        system.problem.c.size,
    )
    # Cholesky's method would fail on a P that rounding has left slightly indefinite.
    hessian = penalty_hessian(problem, root[n:], _PENALTY, _WEIGHT)
    factors = jax.scipy.linalg.lu_factor(boosted(hessian))
    _, jacobian = jax.linearize(lambda v: problem.cone._nearest_in_dual(v), root[n:])

    def step(rhs: Vector) -> Vector:
        dual, primal = jnp.split(rhs, [n])
        dx = jax.scipy.linalg.lu_solve(
            factors, dual + _PENALTY * multiply(problem.A, jacobian(primal), True)
        )
        return jnp.concatenate([dx, _PENALTY * (multiply(problem.A, dx) - primal)])

    return step


def _refining(step: Linear) -> Callable[[Linear, Vector], Vector]:
    def solve(apply: Linear, rhs: Vector) -> Vector:
        def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
            count, x, residual, _ = state
            x += step(residual)
            following = rhs - apply(x)
            is_falling = (count < 1) | (largest(following) < 0.9 * largest(residual))
            return (
                count + 1,
                x,
                following,
                is_falling & (largest(following) > 1e-13 * largest(rhs)),
            )

        start: tuple[Array, ...] = jnp.int32(0), jnp.zeros_like(rhs), rhs, largest(rhs) != 0
        return lax.while_loop(
            lambda state: state[3] & (state[0] < _MAX_REFINEMENTS), improve, start
        )[1]

    return solve
