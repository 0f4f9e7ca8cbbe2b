"""Linear systems that may be ill-conditioned, or singular as degenerate problems' are.

A small shift makes a singular matrix invertible, and refinement then removes the shift's
bias, but only where the matrix is stiffer than the shift. So shifts are tried from large
to small, until one gives a solution that is exact but for rounding. If none does, the
system has no solution. A Newton step then takes the answer of the largest shift, which
leads far along a flat direction. A derivative holds the flat directions fixed.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import lineax as lx
from jax import Array
from jax.typing import DTypeLike

from .._base.numerics import nan_unless
from .._base.shapes import Bool, Float, Int, Scalar
from ._common import anywhere, by_bits, largest, quotient, while_loop
from ._constants import (
    FLAT_NOISE,
    FLAT_ROUNDING,
    HOLDING_FILTERS,
    HOLDING_PASSES,
    HOLDING_SHIFT_BY_BITS,
    MAX_REFINEMENTS,
    SETTLED,
    SHIFTS_32,
    SHIFTS_64,
    SLOWEST_RATE,
    SOLVE_ROUNDING,
)

Vector: TypeAlias = Float[Array, " dim"]
Square: TypeAlias = Float[Array, "dim dim"]
Linear: TypeAlias = Callable[[Vector], Vector]


def ladder_of_shifts(dtype: DTypeLike) -> tuple[float, ...]:
    return by_bits((SHIFTS_64, SHIFTS_32), dtype)


class Refinement(NamedTuple):
    steps: Int[Array, ""]
    x: Vector
    last_step: Scalar  # its size
    goes_on: Bool[Array, ""]


def _refined(apply: Linear, inverse: Linear, rhs: Vector, eps: float) -> Refinement:
    def improve(old: Refinement) -> Refinement:
        step = inverse(rhs - apply(old.x))
        x, size = old.x + step, largest(step)
        goes_on = (size < SLOWEST_RATE * old.last_step) & (size > eps * largest(x))
        return Refinement(old.steps + 1, x, size, goes_on)

    infinity = jnp.array(jnp.inf, rhs.dtype)
    start = Refinement(jnp.int32(0), jnp.zeros_like(rhs), infinity, goes_on=jnp.array(True))
    return while_loop(
        lambda state: state.goes_on & (state.steps < MAX_REFINEMENTS), improve, start
    )


def solve_with_shifts(
    apply: Linear,
    inverse_with: Callable[[Scalar], Linear],
    shifts: tuple[float, ...],
    is_exact: Callable[[Refinement, Linear, Scalar], Bool[Array, ""]],
    rhs: Vector,
    eps: float,
    *,
    may_retry: Bool[Array, ""] | bool = True,
) -> tuple[Vector, Bool[Array, ""]]:
    """The solution, and whether it is exact. A zero right-hand side costs nothing."""

    def attempt(state: tuple[Array, Vector, Array]) -> tuple[Array, Vector, Array]:
        rung, kept, is_done = state
        shift = jnp.array(shifts, rhs.dtype)[rung]
        inverse = inverse_with(shift)
        refined = _refined(apply, inverse, rhs, eps)
        fits = is_exact(refined, inverse, shift) & ((rung == 0) | may_retry)
        is_taken = ~is_done & (fits | (rung == 0))
        return rung + 1, jnp.where(is_taken, refined.x, kept), is_done | fits

    def goes_on(state: tuple[Array, Vector, Array]) -> Bool[Array, ""]:
        rung, _, is_done = state
        # A batch of right-hand sides climbs together, to share each factorization.
        return (rung < len(shifts)) & anywhere(~is_done & ((rung == 0) | may_retry))

    start = jnp.int32(0), jnp.zeros_like(rhs), jnp.all(rhs == 0)
    return while_loop(goes_on, attempt, start)[1:]


def holding_flat_directions(
    apply: Linear, inverse_with: Callable[[Scalar], Linear], rhs: Vector, dtype: DTypeLike
) -> Vector:
    """The least-squares solution of least norm. A zero right-hand side costs nothing.

    The shifted inverse times the matrix keeps a direction that is stiffer than the shift,
    and removes a flat one. Each pass filters its step so, and the next makes up the loss.
    """
    shift = jnp.array(by_bits(HOLDING_SHIFT_BY_BITS, dtype), rhs.dtype)
    solves = HOLDING_FILTERS + 1

    def solve(_: object) -> tuple[Array, Vector]:
        inverse = inverse_with(shift)

        def advance(state: tuple[Array, Vector, Vector]) -> tuple[Array, Vector, Vector]:
            count, x, step = state
            begins, ends = count % solves == 0, (count + 1) % solves == 0
            image = apply(jnp.where(begins, x, step))
            step = inverse(jnp.where(begins, rhs - image, image))
            return count + 1, jnp.where(ends, x + step, x), step

        start = jnp.int32(0), zeros, zeros
        _, x, _ = while_loop(lambda a: a[0] < HOLDING_PASSES * solves, advance, start)
        return jnp.array(False), x

    zeros = jnp.zeros_like(rhs)
    return while_loop(lambda state: state[0], solve, (anywhere(rhs != 0), zeros))[1]


def solve_dense(
    matrix: Square,
    regularizer: Square,
    rhs: Vector,
    *,
    transpose: bool,
    data_dtype: DTypeLike,
    holds_p: Bool[Array, " dim"] | bool = False,
    is_derivative: bool,
) -> Vector:
    """`matrix` is well scaled, and `matrix + shift * regularizer` is invertible.

    Pivots from the rows that hold P would form A P⁻¹ A', whose condition number is the
    square of A's. So pivoting prefers the others.
    """
    eps = float(jnp.finfo(data_dtype).eps)
    flat = max(FLAT_NOISE * float(jnp.finfo(rhs.dtype).eps), FLAT_ROUNDING * eps)

    def inverse_with(shift: Scalar) -> Linear:
        weights = jnp.where(holds_p, jnp.sqrt(shift), jnp.ones_like(rhs, shape=rhs.size))
        factors = jax.scipy.linalg.lu_factor(
            weights[:, None] * (matrix + shift * regularizer)
        )
        if transpose:
            return lambda b: weights * jax.scipy.linalg.lu_solve(factors, b, trans=1)
        return lambda b: jax.scipy.linalg.lu_solve(factors, weights * b)

    def product(matrix: Square, x: Vector) -> Vector:
        return x @ matrix if transpose else matrix @ x

    def is_flat(x: Vector, inverse: Linear, shift: Scalar) -> Bool[Array, ""]:
        """Whether only the shift or P's rounding resists x. Its size then hides a miss."""
        again = jnp.abs(inverse(product(regularizer, x)))
        terms = jnp.where(holds_p, again, 0) @ jnp.abs(matrix)
        noise = flat * largest(jnp.where(holds_p, terms, 0))
        return ~(shift * largest(again) <= SLOWEST_RATE * largest(x)) | (noise > largest(x))

    def is_exact(refined: Refinement, inverse: Linear, shift: Scalar) -> Bool[Array, ""]:
        _, x, last_step, _ = refined
        sizes = product(jnp.abs(matrix), jnp.abs(x)) + jnp.abs(rhs)
        # Once x has settled, rows with small terms hold the rounding of the last step.
        noise = jnp.where(last_step < SETTLED * largest(x), last_step, 0)
        sizes += jnp.maximum(noise, eps * largest(sizes))
        misses = jnp.abs(rhs - product(matrix, x))
        fits = jnp.all((misses <= SOLVE_ROUNDING * eps * sizes) & jnp.isfinite(sizes))
        return fits & ~is_flat(x, inverse, shift) if is_derivative else fits

    shifts = ladder_of_shifts(data_dtype)
    apply = partial(product, matrix)
    x, fits = solve_with_shifts(apply, inverse_with, shifts, is_exact, rhs, eps)
    if not is_derivative:
        return x
    rest = jnp.where(fits, 0, rhs)
    return jnp.where(
        fits, x, holding_flat_directions(apply, inverse_with, rest, data_dtype)
    )


def transposed(apply: Linear) -> Linear:
    return lambda x: jax.linear_transpose(apply, x)(x)[0]


def solve_matrix_free(apply: Linear, rhs: Vector, tolerance: float | None = None) -> Vector:
    """The least-squares solution of least norm, or NaN if the iteration fails."""
    tolerance = tolerance or SOLVE_ROUNDING * float(jnp.finfo(rhs.dtype).eps)
    method = lx.LSMR(tolerance, tolerance, max_steps=20 * rhs.size + 1000, conlim=1e30)
    size = largest(rhs)
    unit = quotient(rhs, size)
    operator = lx.FunctionLinearOperator(apply, jax.eval_shape(lambda a: a, unit))
    # Lineax's LSMR mixes Python's floats with the data's, which must be of one width.
    # `linear_solve` would trace it later, outside this context.
    with jax.enable_x64(rhs.dtype == jnp.float64):
        x, result, _ = method.compute(method.init(operator, {}), unit, {})
    good = (result == lx.RESULTS.successful) | (size == 0)
    return jnp.where(size == 0, 0, size * x) + nan_unless(good, rhs.dtype)
