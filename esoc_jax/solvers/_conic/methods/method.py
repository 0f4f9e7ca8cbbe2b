"""What a method of `solve_conic` is given, what it must do, and what it returns."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...._base.shapes import Bool, Int, Scalar
from ..._staging import Target
from ..._traced import Traced
from ..conditions import Conditions
from ..equilibration import Scaling
from ..factorization import Inversion
from ..matrices import Vector
from ..problem import Iterate, Problem


class Request(NamedTuple):
    """What the user asked for that has a say in the method."""

    method: str | None
    has_factorize: bool
    is_smoothed: bool
    bars_kernel: bool  # an implementation other than "native" was named
    takes_relaxed_rows: bool  # as the named method does, or any default


class Options(NamedTuple):
    tolerance: Scalar
    max_steps: int
    factorize: Traced | None
    checks_convexity: bool
    is_default: bool  # the user has named no method


class Result(NamedTuple):
    """What the user gets, then the units and the root that the derivative needs."""

    point: Iterate
    objective: Scalar
    status: Int[Array, ""]
    steps: Int[Array, ""]
    scaling: Scaling
    root: Vector  # zero, unless the problem is solved
    reason: Int[Array, ""]

    @classmethod
    def types(cls, problem: Problem) -> "Result":
        n, m = problem.n, problem.m
        kinds: list[Any] = [
            jax.ShapeDtypeStruct(shape, problem.c.dtype)
            for shape in [(n,), (m,), (), (n + m,)]
        ]
        x, y, real, root = kinds
        count: Any = jax.ShapeDtypeStruct((), jnp.int32)
        scaling = Scaling(y, x, real, real, real)
        return cls(Iterate(x, y, y), real, count, count, scaling, root, count)


class Method(ABC):
    """Its operations are traced once the platform is known, and are not differentiated.

    The first two may be handed the types of a batch of problems.
    """

    name: str
    is_kernel = False  # it is one call that takes a whole batch, and XLA cannot split it
    takes_relaxed_rows = True

    @abstractmethod
    def obstacle(self, request: Request, target: Target, problem: Problem) -> str | None:
        """Why it cannot take the problem, in words that follow its name."""

    @abstractmethod
    def is_suited(self, request: Request, target: Target, problem: Problem) -> bool:
        """Whether to prefer it to the methods that follow in the table."""

    @abstractmethod
    def solve(
        self, target: Target, problem: Problem, start: Iterate | None, options: Options
    ) -> Result: ...

    @abstractmethod
    def polished(
        self, target: Target, conditions: Conditions, root: Vector, solved: Bool[Array, ""]
    ) -> Vector:
        """The root of a `Result`, with any polish that was put off until a derivative."""

    @abstractmethod
    def invert(
        self,
        target: Target,
        conditions: Conditions,
        how: Inversion,
        root: Vector,
        rhs: Vector,
    ) -> Vector:
        """Solves with the Jacobian of the conditions."""


class DenseLimit(NamedTuple):
    columns: int
    entries: int  # of P and A together

    def excess(self, n: int, m: int) -> str | None:
        if n <= self.columns and n * (n + m) <= self.entries:
            return None
        return (
            f"takes up to {self.columns:,} variables and {self.entries:,} entries of "
            f"P and A as dense matrices, and this problem has {n:,} and {n * (n + m):,}"
        )


SMALL = DenseLimit(1000, 3_000_000)  # a sparse problem that is made dense unasked


def obstacle_to_entries(request: Request, problem: Problem) -> str | None:
    """For a method that factorizes P and A by itself."""
    if request.has_factorize:
        return "does not use factorize"
    if problem.has_operator:
        return "needs the entries of P and A, which an operator hides"
    return None


def obstacle_to_lifting(request: Request, problem: Problem) -> str | None:
    """For a method that writes every cone with second order cones."""
    if problem.cone._blocks() is None:
        return "takes only the library's cones, with their own projections"
    return obstacle_to_entries(request, problem)
