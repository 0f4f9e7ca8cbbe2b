"""Carries a problem from a compiled program to NumPy, and the results back.

`jax.pure_callback` would first copy the arrays on one of XLA's threads. When callbacks hold
all of those, it waits for ever. A buffer callback copies nothing.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.buffer_callback import buffer_callback

from ....._base.shapes import Bool, Int
from ...._common import RUNNING, select
from ...equilibration import Scaling
from ...factorization import Inversion
from ...matrices import Vector
from ...problem import Iterate, Problem, Progress

T = TypeVar("T")


def _place_in(array: np.ndarray, member: tuple[int, ...]) -> tuple[int, ...]:
    """What a batch shares has an axis of length 1."""
    return tuple(min(i, length - 1) for i, length in zip(member, array.shape, strict=False))


def _on_host(
    prepare: Callable[..., Callable[..., object]],
    data: tuple[Problem, Scaling, tuple[Array, ...]],
    arguments: tuple[Array, ...],
    *,
    is_wanted: Bool[Array, ""],
    otherwise: T,
) -> T:
    """`prepare(lifted, *others)(*arguments)`, for the problem, units and others in `data`.

    Neighbours in a batch that share their data share the preparation too.
    """
    from .lifting import Lifted  # SciPy takes a while to import

    problem, scaling, others = data
    blocks = np.asarray(problem.cone._blocks())
    b = jnp.where(problem.masked, jnp.inf, problem.b)
    slopes = problem.cone._rescaled(scaling.rows)._row_slopes(problem.c.dtype)
    leaves, structure = jax.tree.flatten(
        ((problem.P, problem.c, problem.A, b, slopes, scaling), others)
    )

    def call(_: object, *buffers: Any) -> None:
        results, is_wanted, arrays, arguments = jax.tree.map(np.asarray, buffers)
        function, prepared_at = None, None
        for member in np.ndindex(results[0].shape[: is_wanted.ndim]):
            if not is_wanted[_place_in(is_wanted, member)]:
                continue
            places = [_place_in(a, member) for a in arrays]
            if function is None or places != prepared_at:
                given, rest = jax.tree.unflatten(
                    structure, map(np.ndarray.__getitem__, arrays, places)
                )
                function, prepared_at = prepare(Lifted(blocks, *given), *rest), places
            found = function(*(a[_place_in(a, member)] for a in arguments))
            for result, value in zip(results, jax.tree.leaves(found), strict=True):
                result[member] = value

    defaults, form = jax.tree.flatten(otherwise)
    types = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in defaults]
    ask = buffer_callback(np.errstate(all="ignore")(call), types, vmap_method="expand_dims")
    return select(
        is_wanted, jax.tree.unflatten(form, ask(is_wanted, leaves, arguments)), otherwise
    )


def candidate(
    problem: Problem,
    scaling: Scaling,
    effort: Int[Array, ""],
    max_steps: Int[Array, ""],
    dtype: np.dtype,
) -> Progress:
    """What Clarabel claims, in equilibrated units. It is yet to be checked.

    `dtype` is that of the data.
    """
    from .call import solve

    zeros = Iterate.zeros(problem)
    none = Progress(zeros, jnp.int32(RUNNING), jnp.int32(0))
    return _on_host(
        lambda lifted: partial(solve, lifted, dtype=dtype),
        (problem, scaling, ()),
        (effort, max_steps),
        is_wanted=max_steps > 0,
        otherwise=none,
    )


def solve_linearized(
    problem: Problem,
    scaling: Scaling,
    v: Vector,
    dual: Vector,
    primal: Vector,
    how: Inversion,
) -> tuple[Vector, Vector]:
    """The dx and dy with P dx + A'dy = dual and A dx + ds = primal, where v is y - s.

    All are in equilibrated units.
    """
    from .face import solver_at

    cone = problem.cone._rescaled(scaling.rows)
    y, s = cone._nearest_in_dual(v), cone._nearest(-v)
    total = jnp.abs(dual).sum() + jnp.abs(primal).sum()  # zero, for a problem that failed
    return _on_host(
        partial(solver_at, how=how),
        (problem, scaling, (y, s)),
        (dual, primal),
        is_wanted=(total > 0) & jnp.isfinite(total),
        otherwise=(total * dual, total * primal),
    )
