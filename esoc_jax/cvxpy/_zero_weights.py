"""The derivative where a parameter that has a sign is zero, from the side that it allows.

A weight of zero on |x| frees the variable that stands for |x| from its bounds. The
derivative needs it on them, and the least weight puts it there. So differentiation takes
place just inside the parameter's range.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..solvers import ConicSolution
from ..solvers._common import anywhere, by_bits, largest, quotient
from ._canonical import Canonical

_SHARE_BY_BITS = (1e-9, 1e-6)  # of the terms beside it, that such a weight is given

Data = dict[str, Any]  # the values of the entries of P, c, A and b


def _sizes(form: Canonical, data: Data, found: ConicSolution) -> Data:
    """For the entries of P, c and A: that of the other terms of their equations."""
    x, y, P, A = jnp.abs(found.x), jnp.abs(found.y), form.P, form.A
    of_a, of_p = jnp.abs(data["A"]), jnp.abs(data["P"])
    pulls = jnp.abs(data["c"]) + jax.ops.segment_sum(of_a * y[A.rows], A.columns, len(x))
    pull = largest(pulls + jax.ops.segment_sum(of_p * x[P.columns], P.rows, len(x)))
    extent = largest(jnp.where(form.is_added, 0, x))
    pull = jnp.maximum(pull, largest(of_p) * extent)  # at a perfect fit, all terms vanish
    of_rows = jax.ops.segment_max(of_a, A.rows, len(y))[A.rows]
    sizes = {"P": quotient(pull, extent), "c": pull, "A": of_rows}
    return {name: jnp.where(size > 0, size, 1) for name, size in sizes.items()}


def just_inside(
    form: Canonical, solve: Callable[[Data, Any], ConicSolution], data: Data, others: Any
) -> Data:
    """The same data, unless it is differentiated. `others` are for `solve`."""
    P, A, is_added = form.P, form.A, form.is_added
    every = {
        "P": P.values.sides * is_added[P.columns] * (P.rows == P.columns),
        "c": form.c.sides * is_added,
        "A": A.values.sides * is_added[A.columns],
    }
    sides = {name: each for name, each in every.items() if each.any()}
    constants = {name: a for name, a in data.items() if isinstance(a, np.ndarray)}

    def shifts(moving: Data, others: Any) -> dict[str, Array]:
        pushes = {
            name: jnp.where(moving[name] == 0, each.astype(moving[name].dtype), 0)
            for name, each in sides.items()
        }

        def scaled() -> dict[str, Array]:
            found = solve(constants | moving, others)
            sizes = _sizes(form, constants | moving, found)
            share = by_bits(_SHARE_BY_BITS, found.x.dtype)
            return {name: share * sizes[name] * push for name, push in pushes.items()}

        is_needed = anywhere(jnp.concatenate(list(pushes.values())) != 0)
        return jax.lax.cond(is_needed, scaled, lambda: pushes)

    @jax.custom_jvp
    def moved(weights: Data, rest: Any) -> Data:
        return weights

    @moved.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Data, Data]:
        weights, (rest, others) = primals[0], jax.lax.stop_gradient(primals[1])
        shift = shifts(rest | jax.lax.stop_gradient(weights), others)
        return {name: a + shift[name] for name, a in weights.items()}, tangents[0]

    if not sides:
        return data
    rest = {name: a for name, a in data.items() if name not in constants | sides}
    return data | moved({name: data[name] for name in sides}, (rest, others))
