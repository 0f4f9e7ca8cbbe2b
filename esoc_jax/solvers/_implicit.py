"""Derivatives of a solution from the equations that it solves.

A problem that failed has zero derivatives, so its NaNs reach no shared parameter.
"""

from collections.abc import Callable
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jax import Array, lax

from .._base.numerics import nan_unless
from .._base.settings import Settings

Linear = Callable[[Array], Array]


class System(Protocol):
    """A pytree whose arrays are the parameters of `residual(root) = 0`."""

    def residual(self, root: Array) -> Array: ...

    def outputs(self, root: Array) -> Any: ...


def with_derivatives(system: System, root: Array, solved: Array, solve: Any) -> Any:
    """`(root, system.outputs(root))`. `solve(system, root, rhs)` inverts the Jacobian."""
    return _at_root(system, root, solved, solve, Settings.current())


@eqx.filter_custom_jvp
def _at_root(
    system: System, root: Array, solved: Array, solve: Any, settings: Settings
) -> Any:
    return root, system.outputs(root)


@_at_root.def_jvp
def _at_root_jvp(primals: Any, tangents: Any) -> Any:
    system, root, solved, solve, settings = primals
    with settings.restored():
        return _differentiate(system, root, solved, solve, tangents[0])


def _differentiate(
    system: System, root: Array, solved: Array, solve: Any, change: Any
) -> Any:
    # Masking on the way in and on the way out stops NaNs in both modes.
    def if_solved(tree: Any) -> Any:
        return jax.tree.map(lambda a: jnp.where(solved, a, 0), tree)

    root, outputs = with_derivatives(system, root, solved, solve)
    change = if_solved(change)
    _, push = eqx.filter_jvp(lambda s: s.residual(root), (system,), (change,))
    d_root = solve(system, root, if_solved(-push))
    _, d_outputs = eqx.filter_jvp(
        lambda s, r: s.outputs(r), (system, root), (change, d_root)
    )
    d_outputs = jax.tree.map(
        lambda a, da: jnp.zeros_like(a) if da is None else da, outputs, d_outputs
    )
    return (root, outputs), if_solved((d_root, d_outputs))


def solve_dense(matrix: Array, regularizer: Array, rhs: Array) -> Array:
    """Solves a well-scaled system that may be singular, as degenerate problems' are.

    `matrix + δ regularizer` must be invertible. Refinement then removes δ's bias.
    """
    delta = float(jnp.finfo(rhs.dtype).eps) ** 0.7
    factors = jax.scipy.linalg.lu_factor(lax.stop_gradient(matrix + delta * regularizer))

    def solver(transpose: int) -> Callable[[Linear, Array], Array]:
        def refined(apply: Linear, rhs: Array) -> Array:
            def improve(_: Any, x: Array) -> Array:
                return x + jax.scipy.linalg.lu_solve(factors, rhs - apply(x), transpose)

            return lax.fori_loop(0, 3, improve, jnp.zeros_like(rhs))

        return refined

    return lax.custom_linear_solve(lambda x: matrix @ x, rhs, solver(0), solver(1))


def solve_matrix_free(apply: Linear, rhs: Array) -> Array:
    """The least-squares solution of least norm, or NaN if the iteration fails."""
    tolerance = float(jnp.finfo(rhs.dtype).eps) ** 0.7
    method = lx.LSMR(tolerance, tolerance, max_steps=20 * rhs.size + 1000, conlim=1e30)

    def solver(apply: Linear, rhs: Array) -> Array:
        size = jnp.max(jnp.abs(rhs))
        operator = lx.FunctionLinearOperator(apply, jax.eval_shape(lambda: rhs))
        unit = jnp.where(size > 0, rhs / jnp.where(size > 0, size, 1), 0)
        solution = lx.linear_solve(operator, unit, method, throw=False)
        good = (solution.result == lx.RESULTS.successful) | (size == 0)
        return jnp.where(size == 0, 0, size * solution.value) + nan_unless(good, rhs.dtype)

    return lax.custom_linear_solve(apply, rhs, solver, solver)
