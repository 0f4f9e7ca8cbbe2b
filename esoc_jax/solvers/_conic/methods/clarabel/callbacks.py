"""Carries a problem from a compiled program to NumPy, and the results back."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....._base.shapes import Bool, Int
from ...._common import RUNNING
from ...equilibration import Scaling
from ...factorization import Inversion
from ...matrices import Vector
from ...problem import Iterate, Problem, Progress

T = TypeVar("T")


def _on_host(
    function: Callable[..., object],
    problem: Problem,
    scaling: Scaling,
    others: tuple[Array, ...],
    is_wanted: Bool[Array, ""],
    otherwise: T,
) -> T:
    """`function(lifted, *others)`, with the problem lifted and in equilibrated units.

    A callback's thread may have 64-bit types off, so a float64 travels as two words.
    """
    from .lifting import Lifted  # SciPy takes a while to import

    blocks = np.asarray(problem.cone._blocks())
    b = jnp.where(problem.masked, jnp.inf, problem.b)
    slopes = problem.cone._rescaled(scaling.rows)._row_slopes(problem.c.dtype)
    data = problem.P, problem.c, problem.A, b, slopes, scaling
    leaves, structure = jax.tree.flatten((data, others))
    is_float = [a.dtype == jnp.float64 for a in leaves]
    defaults, result_structure = jax.tree.flatten(otherwise)
    types = [jax.ShapeDtypeStruct((*a.shape, 2), jnp.uint32) for a in defaults]

    def call(is_wanted: Array, *words: Array) -> list[np.ndarray]:
        if not np.asarray(is_wanted):
            return [np.zeros(each.shape, each.dtype) for each in types]
        data, others = jax.tree.unflatten(
            structure,
            (
                a.view(np.float64)[..., 0] if each else a
                for a, each in zip(map(np.asarray, words), is_float, strict=True)
            ),
        )
        with np.errstate(all="ignore"):
            results = jax.tree.leaves(function(Lifted(blocks, *data), *others))
        return [np.array(a, np.float64)[..., None].view(np.uint32) for a in results]

    def ask() -> T:
        words = (
            lax.bitcast_convert_type(a, jnp.uint32) if each else a
            for a, each in zip(leaves, is_float, strict=True)
        )
        results: Any = jax.pure_callback(
            call, types, is_wanted, *words, vmap_method="sequential"
        )
        return jax.tree.unflatten(
            result_structure,
            (
                lax.bitcast_convert_type(a, jnp.float64).astype(default.dtype)
                for a, default in zip(results, defaults, strict=True)
            ),
        )

    # Under vmap both branches run, so the callback looks at the condition too.
    return lax.cond(is_wanted, ask, lambda: otherwise)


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
        partial(solve, dtype=dtype),
        problem,
        scaling,
        (effort, max_steps),
        max_steps > 0,
        none,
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
    from .face import solve

    cone = problem.cone._rescaled(scaling.rows)
    y, s = cone._nearest_in_dual(v), cone._nearest(-v)
    others = y, s, dual, primal
    size = jnp.abs(dual).sum() + jnp.abs(primal).sum()  # zero, for a problem that failed
    is_wanted = (size > 0) & jnp.isfinite(size)
    return _on_host(
        partial(solve, how=how),
        problem,
        scaling,
        others,
        is_wanted,
        (size * dual, size * primal),
    )
