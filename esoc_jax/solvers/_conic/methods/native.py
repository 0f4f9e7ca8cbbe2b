"""The methods that run in the kernel, whose C++ is in `solvers/src`."""

import importlib.util
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from ...._backends import native
from ...._base.shapes import Bool
from ... import _constants as shared
from ..._common import T
from ..._staging import Target
from ..conditions import Conditions
from ..factorization import Inversion
from ..matrices import Sparse, Vector
from ..problem import Iterate, Problem
from .method import Method, Options, Request, Result, obstacle_to_lifting

_MOST_ROWS = 2**29  # with the variables; the kernel's indices have 32 bits


def _call(
    operation: int,
    problem: Problem,
    others: object,
    like: T,
    flags: int = 0,
    max_steps: int = 0,
) -> T:
    slopes = problem.cone._row_slopes(problem.c.dtype)
    flags |= (
        shared.HAS_P * (problem.P is not None)
        | shared.HAS_SLOPES * (slopes is not None)
        | shared.HAS_SMOOTHING * (problem.relaxation.smoothing is not None)
        | shared.HAS_LIMITS * (problem.relaxation.limits is not None)
        | problem.added << shared.ADDED_SHIFT
        | shared.P_IS_SPARSE * isinstance(problem.P, Sparse)
        | shared.A_IS_SPARSE * isinstance(problem.A, Sparse)
    )
    data = problem.c, problem.b, problem.A, problem.P, slopes, problem.relaxation
    leaves, structure = jax.tree.flatten(like)
    types = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in leaves]
    # What a vmap leaves alone gets an axis of length 1, and so is not copied.
    results: Sequence[Array] = jax.ffi.ffi_call(
        native.CONIC_TARGET, types, vmap_method="expand_dims"
    )(
        *jax.tree.leaves((data, others)),
        operation=np.int64(operation),
        blocks=np.asarray(problem.cone._blocks()).ravel(),
        flags=np.int64(flags),
        max_steps=np.int64(max_steps),
    )
    return jax.tree.unflatten(structure, results)


def _obstacle_to_clarabel(target: Target) -> str | None:
    if not importlib.util.find_spec("clarabel"):
        return 'needs one more package: in the sources, run `pip install ".[solvers]"`'
    if target.is_exporting:
        return "calls back into Python, which an exported program cannot"
    return None


class InKernel(Method):
    """The interior point method in C++, which chooses its algebra when it runs."""

    name = "interior_point"
    is_kernel = True

    def obstacle(self, request: Request, target: Target, problem: Problem) -> str | None:
        if problem.n + problem.m > _MOST_ROWS:
            return f"takes up to {_MOST_ROWS:,} variables and rows together"
        if not target.is_host:
            return "runs only on a CPU"
        missing = native.obstacle()
        return obstacle_to_lifting(request, problem) or (
            missing and f"cannot run: {missing}"
        )

    def is_suited(self, request: Request, target: Target, problem: Problem) -> bool:
        # An exported program may run where this library is not installed.
        may_call = target.is_host and not target.is_exporting and not request.bars_kernel
        return may_call and native.is_ready_or_warn()

    def role_of_clarabel(self, target: Target, problem: Problem, options: Options) -> int:
        is_plain = not problem.relaxation.exists
        may_ask = options.is_default and is_plain and not _obstacle_to_clarabel(target)
        return shared.MAY_ASK_CLARABEL * may_ask

    def solve(
        self, target: Target, problem: Problem, start: Iterate | None, options: Options
    ) -> Result:
        flags = (
            shared.HAS_START * (start is not None)
            | shared.CHECKS_CONVEXITY * options.checks_convexity
            | shared.MAY_DECLINE * options.is_default
            | self.role_of_clarabel(target, problem, options)
        )
        others, like = (options.tolerance, start), Result.types(problem)
        return _call(shared.SOLVE, problem, others, like, flags, options.max_steps)

    def polished(
        self, target: Target, conditions: Conditions, root: Vector, solved: Bool[Array, ""]
    ) -> Vector:
        return root

    def invert(
        self,
        target: Target,
        conditions: Conditions,
        how: Inversion,
        root: Vector,
        rhs: Vector,
    ) -> Vector:
        operation = shared.INVERT_TRANSPOSED if how.transpose else shared.INVERT
        return _call(operation, conditions.problem, (conditions.scaling, root, rhs), rhs)


class Clarabel(InKernel):
    """Clarabel finds the point. The kernel equilibrates, judges, polishes and inverts."""

    name = "clarabel"
    takes_relaxed_rows = False

    def obstacle(self, request: Request, target: Target, problem: Problem) -> str | None:
        if request.is_smoothed:
            return "does not take smoothing"
        return _obstacle_to_clarabel(target) or super().obstacle(request, target, problem)

    def is_suited(self, request: Request, target: Target, problem: Problem) -> bool:
        return False

    def role_of_clarabel(self, target: Target, problem: Problem, options: Options) -> int:
        return shared.ASKS_ONLY_CLARABEL
