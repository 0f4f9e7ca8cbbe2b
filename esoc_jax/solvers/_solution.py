"""What the solvers return."""

import enum
from dataclasses import dataclass

import jax
from jax import Array

from .._stored import register_for_export


class Status(enum.IntEnum):
    """How a problem ended. Compare `solution.status` with these."""

    SOLVED = 0
    """The returned point meets the conditions, each row within its own tolerance."""
    INFEASIBLE = 1
    """No point meets the constraints. x is no answer, and is often zero."""
    UNBOUNDED = 2
    """Some point meets the constraints, and from it the objective falls without limit."""
    OUT_OF_STEPS = 3
    """Nothing was decided in `max_steps`, or the method could get no further."""
    NON_FINITE_INPUT = 4
    """The input holds a NaN, a bad slope, or an infinity that is no mask. x is zero."""
    NOT_CONVEX = 5
    """`P` is clearly indefinite. x is zero."""


@dataclass(frozen=True, eq=False)
class _Solution:
    x: Array
    status: Array
    steps: Array

    @property
    def success(self) -> Array:
        """Whether the status is `SOLVED`. Where it is not, all derivatives are zero."""
        return self.status == int(Status.SOLVED)


@register_for_export
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ConicSolution(_Solution):
    """The result of `solve_conic`.

    Attributes:
        x: The minimizer. If the problem is unbounded, a direction of descent.
        y: The multipliers, in the dual cone, with `Px + c + A'y = 0`. If the problem is
            infeasible, a certificate: `A'y = 0` and `b'y < 0`.
        s: The slack `b - Ax`, in the cone. With a penalty, the violations are added.
        objective: The value at `x`, with the price of any violations; `inf` if
            infeasible, `-inf` if unbounded, and NaN for input that was refused.
        status: A `Status`, as an integer array.
        success: Whether the status is `SOLVED`.
        steps: The iterations taken.
    """

    y: Array
    s: Array
    objective: Array


@register_for_export
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ComplementaritySolution(_Solution):
    """The result of `solve_complementarity`.

    Attributes:
        x: The solution, in the cone.
        y: `fn(x, args)`.
        residual: The largest entry of the natural residual, in the units of `x`.
        status: A `Status`, as an integer array. It is never `INFEASIBLE` or `UNBOUNDED`.
        success: Whether the status is `SOLVED`.
        steps: The iterations taken.
    """

    y: Array
    residual: Array


@register_for_export
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class FeasiblePoint:
    """The result of `FeasibleSet.project`. All its numbers are finite.

    Attributes:
        x: The nearest point. If the set was found empty, the nearest that meets its
            equations as well as any can. For input that is not finite, zeros.
        success: Whether `x` is in the set and is the nearest, within the tolerance.
        violation: The largest entry by which `b - Ax` misses the cone. It has no
            derivative. For input that is not finite, the dtype's largest number.
        steps: The iterations taken.
        state: What `warm_start` reads.
    """

    x: Array
    success: Array
    violation: Array
    steps: Array
    state: Array
