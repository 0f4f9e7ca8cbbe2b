"""The Python side of the interior point method in `_backends/native/src/conic`."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from ...._backends import native
from ...._base.shapes import Bool
from ....cones._blocks import BlockKind
from ..._staging import Target
from ..conditions import Conditions
from ..factorization import Inversion
from ..matrices import Vector
from ..problem import Iterate, Problem
from .method import DenseLimit, Method, Options, Request, Result, obstacle_to_host

T = TypeVar("T")
_SOLVE, _INVERT, _INVERT_TRANSPOSED = range(3)  # as ConicOperation in conic_task.h
_LIMIT, _MOST_ROWS = DenseLimit(2048, 2**24), 2**20  # 1 GB a thread


def _call(
    operation: int,
    problem: Problem,
    others: object,
    like: T,
    flags: Sequence[bool] = (),
    max_steps: int = 0,
) -> T:
    P, A = problem.densified().arrays
    slopes = problem.cone._row_slopes(problem.c.dtype)
    flags = P is not None, slopes is not None, *flags  # as ConicFlag in conic_ffi.h
    leaves, structure = jax.tree.flatten(like)
    types = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in leaves]
    # What a vmap leaves alone gets an axis of length 1, and so is not copied.
    results: Sequence[Array] = jax.ffi.ffi_call(
        native.CONIC_TARGET, types, vmap_method="expand_dims"
    )(
        *jax.tree.leaves((problem.c, problem.b, A, P, slopes, others)),
        operation=np.int64(operation),
        blocks=np.asarray(problem.cone._blocks()).ravel(),
        flags=np.int64(sum(flag << bit for bit, flag in enumerate(flags))),
        max_steps=np.int64(min(max_steps, np.iinfo(np.int32).max)),
    )
    return jax.tree.unflatten(structure, results)


def added_variables(problem: Problem) -> int:
    blocks = problem.cone._blocks()
    if blocks is None:
        return 0
    return int(np.sum((blocks[:, 0] == BlockKind.EXTENDED) & (blocks[:, 1] > 1)))


class InteriorPoint(Method):
    name = "interior_point"
    is_kernel = True

    def obstacle(self, request: Request, target: Target, problem: Problem) -> str | None:
        added = added_variables(problem)
        excess = _LIMIT.excess(problem.n + added, problem.m + added)
        if problem.m > _MOST_ROWS:
            excess = f"takes up to {_MOST_ROWS:,} rows, and A has {problem.m:,}"
        missing = native.obstacle()
        return (
            obstacle_to_host(request, target, problem)
            or excess
            or (missing and f"cannot run: {missing}")
        )

    def is_suited(self, request: Request, target: Target, problem: Problem) -> bool:
        # An exported program may run where this library is not installed.
        may_call = target.is_host and not target.is_exporting and not request.bars_kernel
        return may_call and native.is_ready_or_warn()

    def solve(
        self, target: Target, problem: Problem, start: Iterate | None, options: Options
    ) -> Result:
        flags = start is not None, options.checks_convexity
        others, like = (options.tolerance, start), Result.types(problem)
        return _call(_SOLVE, problem, others, like, flags, options.max_steps)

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
        operation = _INVERT_TRANSPOSED if how.transpose else _INVERT
        return _call(operation, conditions.problem, (conditions.scaling, root, rhs), rhs)
