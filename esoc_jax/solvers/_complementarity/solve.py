"""Complementarity problems over a cone."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._arguments.arrays import as_count, floating_dtype, without_wrapping
from ..._base.numerics import working_dtype
from ..._base.shapes import Scalar
from ...cones import Cone
from .._common import (
    all_finite,
    as_dynamic_cone,
    as_positive,
    as_vector,
    largest,
    stop_gradient,
)
from .._entry import entry_point
from .._implicit import with_derivatives
from .._solution import MOST_STEPS, ComplementaritySolution, Reason, Status, with_reason
from .._traced import Traced
from .derivative import NaturalResidual
from .methods import newton, picard
from .problem import Problem, Vector

_DEFAULT_STEPS = {"newton": 500, "picard": 10_000}
_DEFAULT_TOLERANCES = {"float64": 1e-10, "float32": 1e-5}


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
    gets a status and zero derivatives, and leaves the others alone. One with no solution
    runs out of steps.

    `SOLVED` means that $x$ is in $K$, and that $F(x)$ is near some $y$ in $K^*$ orthogonal
    to $x$. Each entry is held to `tolerance` times its terms in $F$'s linear model, plus 8
    eps of the mean size in its cone. A huge $x$ would pass easily, so the terms count only
    up to `1 / sqrt(tolerance)` times the size that the constants suggest.

    Up to dimension 2,048 the Jacobian of $F$ is factorized. Beyond, it is only applied,
    and a derivative is NaN if LSMR does not converge. If `fn` has no derivative, as with
    `pure_callback`, only Picard's method works.

    Args:
        fn: `fn(x, args)` is $F(x)$, with the shape of `x`. It is traced on each call,
            and compiled again only if it computes something else. If it holds a
            `custom_vjp`, the solution has derivatives in reverse mode only.
        cone: The cone $K$.
        x0: Where to start, of shape `(cone.dim,)`. It sets the dtype.
        args: Any pytree.
        method: `"newton"`, which is semi-smooth and globalized, or `"picard"`, which
            repeats $x \leftarrow P_K(x - \text{step\_size}\, F(x))$.
        tolerance: The bound on the residual of each entry of $F$, relative to the size of
            its own terms. The default is 1e-10 in float64 and 1e-5 in float32.
        max_steps: By default 500 for Newton and 10,000 for Picard.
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
        tolerance = _DEFAULT_TOLERANCES[x0.dtype.name]
    tolerance = as_positive(tolerance, "tolerance", x0.dtype)
    step_size = as_positive(step_size, "step_size", x0.dtype)
    steps = as_count(
        _DEFAULT_STEPS[method] if max_steps is None else max_steps, "max_steps", 1
    )
    cone = as_dynamic_cone(cone, x0.size, "x0", x0.dtype)
    with jax.default_matmul_precision("highest"):
        problem = Problem(_trace(fn, x0, args), cone)
        return _solve(
            problem, x0, tolerance, steps, step_size if method == "picard" else None
        )


def _trace(fn: Callable[[Array, Any], Array], x0: Vector, args: Any) -> Traced:
    arrays, rest = eqx.partition(args, eqx.is_array)

    def checked(x: Vector, arrays: object) -> Vector:
        value = fn(x, eqx.combine(arrays, rest))
        if (getattr(value, "shape", None), getattr(value, "dtype", None)) != (
            x.shape,
            x.dtype,
        ):
            raise ValueError(
                f"fn returned {value}, but must return an array with the shape and dtype "
                f"of x0, {x.shape} and {x.dtype}. Cast x0 or the result."
            )
        return value

    return Traced.of(checked, x0, jax.tree.map(without_wrapping, arrays))


@entry_point
def _solve(
    problem: Problem,
    x0: Vector,
    tolerance: Scalar,
    max_steps: int,
    step_size: Scalar | None,
) -> ComplementaritySolution:
    solution, gamma = _iterate(
        *stop_gradient((problem, x0, tolerance, max_steps, step_size))
    )
    _, (x, y) = with_derivatives(
        NaturalResidual(problem, gamma),
        solution.x,
        (solution.x, solution.y),
        solution.success,
        reverse_only=problem.fn.program.is_reverse_only,
    )
    return solution._replaced(x=x, y=y)


@eqx.filter_jit
def _iterate(
    problem: Problem,
    x0: Vector,
    tolerance: Scalar,
    max_steps: int,
    step_size: Scalar | None,
) -> tuple[ComplementaritySolution, Vector]:
    start, max_steps = problem.cone.project(x0), min(max_steps, MOST_STEPS)
    finite = all_finite((x0, start, problem.fn(x0)))
    allowed = jnp.where(finite, max_steps, -1)
    if step_size is None:
        problem.require_derivative("method='newton'")
        # F may be singular on the cone's boundary, so from there take a step with F(x0).
        start = jnp.where(all_finite(problem.fn(start)), x0, x0 - problem.fn(x0))
        x, gamma, solved, steps = newton(problem, start, tolerance, allowed)
    else:
        x, gamma, solved, steps = picard(problem, x0, tolerance, allowed, step_size)
    x = jnp.where(finite & all_finite(x), x, 0)
    y, residual = problem.fn(x), largest(NaturalResidual(problem, gamma).residual(x))

    status = jnp.where(finite, int(Status.OUT_OF_STEPS), int(Status.NON_FINITE_INPUT))
    status = jnp.where(solved, int(Status.SOLVED), status).astype(jnp.int32)
    y = jnp.where(all_finite(y), y, 0)
    reason = jnp.where(steps < max_steps, int(Reason.STALLED), int(Reason.STEP_LIMIT))
    steps = with_reason(jnp.maximum(steps, 0), jnp.where(finite & ~solved, reason, 0))
    return ComplementaritySolution(x, status, steps, y, residual), gamma
