"""The Python side of the interior point method in `_backends/native/src/conic`."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from ..._backends.native import CONIC_TARGET
from ..._base.shapes import Scalar
from .equilibration import Scaling
from .matrices import Vector
from .problem import Iterate, Problem

T = TypeVar("T")
_SOLVE, _INVERT, _INVERT_TRANSPOSED = range(3)  # as ConicOperation in conic_task.h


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
        CONIC_TARGET, types, vmap_method="expand_dims"
    )(
        *jax.tree.leaves((problem.c, problem.b, A, P, slopes, others)),
        operation=np.int64(operation),
        blocks=np.asarray(problem.cone._blocks()).ravel(),
        flags=np.int64(sum(flag << bit for bit, flag in enumerate(flags))),
        max_steps=np.int64(min(max_steps, np.iinfo(np.int32).max)),
    )
    return jax.tree.unflatten(structure, results)


def solve(
    problem: Problem,
    start: Iterate | None,
    tolerance: Scalar,
    max_steps: int,
    checks_convexity: bool,
    like: T,
) -> T:
    flags = start is not None, checks_convexity
    return _call(_SOLVE, problem, (tolerance, start), like, flags, max_steps)


def invert(
    problem: Problem, scaling: Scaling, root: Vector, rhs: Vector, transpose: bool
) -> Vector:
    operation = _INVERT_TRANSPOSED if transpose else _INVERT
    return _call(operation, problem, (scaling, root, rhs), rhs)
