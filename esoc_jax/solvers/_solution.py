"""What the solvers return."""

import enum
from dataclasses import dataclass, fields
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._stored import register_for_export

Class = TypeVar("Class", bound=type)
# A leaf of its own for the reason would not fit the solutions that users have stored. So it
# lies in the bits above the count of steps.
_REASON_SHIFT = 28
MOST_STEPS = 2**_REASON_SHIFT - 1


class Status(enum.IntEnum):
    """How a problem ended. Compare `solution.status` with these."""

    SOLVED = 0
    """The returned point meets the conditions, each row within its own tolerance."""
    INFEASIBLE = 1
    """No point meets the constraints. x is no answer, and is often zero."""
    UNBOUNDED = 2
    """Some point meets the constraints, and from it the objective falls without limit."""
    OUT_OF_STEPS = 3
    """Nothing was decided. `solution.reason` says whether more steps could help."""
    NON_FINITE_INPUT = 4
    """The input holds a NaN, a bad slope, or an infinity that is no mask. x is zero."""
    NOT_CONVEX = 5
    """`P` is clearly indefinite. x is zero."""


class Reason(enum.IntEnum):
    """Why a problem is `OUT_OF_STEPS`. Compare `solution.reason` with these."""

    NONE = 0
    """It has another status, or was stored by a release that gave no reason."""
    STEP_LIMIT = 1
    """It took all of `max_steps`. More may help."""
    STALLED = 2
    """The method could get no further. Try float64, or a looser tolerance."""
    FAILED_FACTORIZATION = 3
    """A linear system gave no finite step. Rescale the data, or try float64."""


def with_reason(steps: Array, reason: Array) -> Array:
    return steps | (reason.astype(jnp.int32) << _REASON_SHIFT)


class _Steps:
    """Reads the count alone. A pytree may also hold types, axes or means there."""

    def __get__(self, solution: Any, _: type) -> Any:
        if solution is None:
            return self
        held = vars(solution)["steps"]
        is_count = isinstance(held, Array | np.ndarray | np.generic) and held.dtype == "i4"
        return held & MOST_STEPS if is_count else held

    def __set__(self, solution: Any, value: Any) -> None:
        vars(solution)["steps"] = value


def _as_pytree(cls: Class) -> Class:
    """Its leaves are the fields as they are held."""
    cls.steps = _Steps()  # type: ignore[attr-defined]
    keys = [jax.tree_util.GetAttrKey(each.name) for each in fields(cls)]
    jax.tree_util.register_pytree_with_keys(
        cls,
        lambda solution: ([(key, vars(solution)[key.name]) for key in keys], ()),
        lambda _, leaves: cls(*leaves),
    )
    return cls


@dataclass(frozen=True, eq=False)
class _Solution:
    x: Array
    status: Array
    steps: Array

    @property
    def reason(self) -> Array:
        """A `Reason`, as an integer array."""
        return vars(self)["steps"] >> _REASON_SHIFT

    def _replaced(self, **changes: Array) -> Self:
        """Unlike `dataclasses.replace`, this keeps the reason."""
        return type(self)(**vars(self) | changes)

    @property
    def success(self) -> Array:
        """Whether the status is `SOLVED`. Where it is not, all derivatives are zero."""
        return self.status == int(Status.SOLVED)


@register_for_export
@_as_pytree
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
        reason: If the status is `OUT_OF_STEPS`, a `Reason`.
    """

    y: Array
    s: Array
    objective: Array


@register_for_export
@_as_pytree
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
        reason: If the status is `OUT_OF_STEPS`, a `Reason`.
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
