"""Complementarity problems over a cone."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jax import Array
from jax.typing import ArrayLike

from ..._arguments import as_count, floating_dtype
from ..._numerics import nan_unless, working_dtype
from ...cones import Cone
from .._common import (
    all_finite,
    as_dynamic_cone,
    as_positive,
    as_vector,
    largest,
    stop_gradient,
)
from .._implicit import solve_dense, solve_matrix_free, with_derivatives
from .._solution import ComplementaritySolution, Status
from .natural_residual import MAX_DENSE_DIM, NaturalResidual
from .root_finders import Picard, SemismoothNewton

_DEFAULT_STEPS = {"newton": 200, "picard": 10_000}


def solve_complementarity(
    fn: Callable[[Array, Any], Array],
    cone: Cone,
    x0: ArrayLike,
    args: Any = None,
    *,
    method: str = "newton",
    tolerance: ArrayLike | None = None,
    max_steps: int | None = None,
    step_size: ArrayLike = 1.0,
) -> ComplementaritySolution:
    r"""Solves a complementarity problem, differentiably in `args` and the slopes.

    $$x \in K, \qquad F(x) \in K^*, \qquad x \perp F(x).$$

    For a mixed problem, put `Zero(n).dual` in a product: those variables are free, and
    their entries of `fn` are equations. Use `jax.vmap` for a batch. A problem that fails
    gets a status and zero derivatives, and leaves the others alone.

    Args:
        fn: `fn(x, args)` is $F(x)$, with the shape of `x`.
        cone: The cone $K$.
        x0: Where to start, of shape `(cone.dim,)`. It sets the dtype.
        args: Any pytree.
        method: `"newton"`, which is semi-smooth and globalized, or `"picard"`, which
            repeats $x \leftarrow P_K(x - \text{step\_size}\, F(x))$.
        tolerance: The bound on the relative natural residual. The default is 1e-10 in
            float64 and 1e-5 in float32.
        max_steps: By default 200 for Newton and 10,000 for Picard.
        step_size: For Picard's method, which converges if that map contracts.

    Returns:
        A solution, with a status. Unless $F$ is monotone, finding one may depend on `x0`.

    Examples:
        >>> from esoc_jax.solvers import solve_complementarity
        >>> K = cones.ExtendedSecondOrder(2, 2)
        >>> c = jnp.array([0.0, 7.0, 3.0, 4.0])
        >>> solution = solve_complementarity(lambda x, c: x - c, K, jnp.zeros(4), c)
        >>> print(solution.success, solution.x.round(2))
        True [2.5 7.  1.5 2. ]
    """
    if not isinstance(method, str) or method not in _DEFAULT_STEPS:
        raise ValueError(f"method={method!r} is unknown. Pass 'newton' or 'picard'.")
    if not callable(fn):
        raise TypeError(f"fn is a {type(fn).__name__}. Pass a function fn(x, args).")
    x0 = as_vector(x0, "x0")
    x0 = x0.astype(working_dtype(floating_dtype(x0)))
    if tolerance is None:
        tolerance = 1e-10 if x0.dtype == jnp.float64 else 1e-5
    tolerance = as_positive(tolerance, "tolerance", x0.dtype)
    step_size = as_positive(step_size, "step_size", x0.dtype)
    finder = (
        SemismoothNewton(tolerance)
        if method == "newton"
        else Picard(tolerance, step_size=step_size)
    )
    steps = as_count(
        _DEFAULT_STEPS[method] if max_steps is None else max_steps, "max_steps", 1
    )
    return _solve(fn, as_dynamic_cone(cone, x0.size, "x0"), x0, args, finder, steps)


def _residual(x: Array, system: NaturalResidual) -> Array:
    return system.residual(x)


@eqx.filter_jit
def _solve(
    fn: Any, cone: Cone, x0: Array, args: Any, finder: Any, max_steps: int
) -> ComplementaritySolution:
    with jax.default_matmul_precision("highest"):
        x0, finder = stop_gradient((x0, finder))
        value = eqx.filter_eval_shape(fn, x0, args)
        if (getattr(value, "shape", None), getattr(value, "dtype", None)) != (
            x0.shape,
            x0.dtype,
        ):
            raise ValueError(
                f"fn returned {value}, but must return an array with the shape and dtype "
                f"of x0, {x0.shape} and {x0.dtype}. Cast x0 or the result."
            )
        # Values that fn closes over become leaves, and so get derivatives as args does.
        fn = eqx.filter_closure_convert(fn, x0, args)
        system = NaturalResidual.scaled_at(fn, args, cone, x0)
        fixed = stop_gradient(system)
        finite = all_finite((x0, fixed.trial(x0), fixed.residual(x0)))
        # The root finders stop at once on a NaN.
        start = x0 + nan_unless(finite, x0.dtype)
        found: Any = optx.root_find(
            _residual, finder, start, args=fixed, max_steps=max_steps, throw=False
        )
        solved = finite & fixed.is_solved_near(found.value, finder.rtol)
        x = fixed.cone.project(found.value)
        x = jnp.where(all_finite(x), x, 0)
        residual = largest(fixed.residual(x))
        x, y = with_derivatives(system, x, solved, _invert)

    status = jnp.select(
        [solved, finite],
        [int(Status.SOLVED), int(Status.OUT_OF_STEPS)],
        int(Status.NON_FINITE_INPUT),
    )
    steps = found.stats["num_steps"].astype(jnp.int32)
    y = jnp.where(all_finite(y), y, 0)
    return ComplementaritySolution(x, status.astype(jnp.int32), steps, y, residual)


def _invert(system: NaturalResidual, x: Array, rhs: Array) -> Array:
    """The Jacobian is I - D + γ D F', where D is the projection's."""
    if x.size > MAX_DENSE_DIM:
        return solve_matrix_free(jax.linearize(system.residual, x)[1], rhs)
    regularizer = jax.jacfwd(system.cone.project)(system.trial(x))
    return solve_dense(jax.jacfwd(system.residual)(x), regularizer, rhs)
