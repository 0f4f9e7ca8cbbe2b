"""Solves a model's cone program for the values of its parameters."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.numerics import nan_unless
from ..solvers import ConicSolution, Status, solve_conic
from ..solvers._common import stop_gradient
from ._affine import joined
from ._canonical import Canonical
from ._parameters import Value, is_outside
from ._zero_weights import Data, just_inside


def _breaks_attributes(
    form: Canonical, values: Sequence[Value], numbers: list[Array]
) -> Any:
    flaws = [
        flaw
        for each, value in zip(form.parameters, values, strict=True)
        for flaw in (each.strays(value), each.is_fractional(value))
    ]
    # All bounds are tested at once, as a model may have hundreds of parameters.
    bounded = {
        i: [np.broadcast_to(a, each.size) for a in (each.lower, each.upper)]
        for i, each in enumerate(form.parameters)
        if np.isfinite(each.lower).any() or np.isfinite(each.upper).any()
    }
    if bounded:
        lower, upper = map(np.concatenate, zip(*bounded.values(), strict=True))
        flaws.append(is_outside(joined(numbers, list(bounded)), lower, upper).any())
    return _any(flaws)


def _any(flags: Sequence[Any]) -> Any:
    """False itself, if nothing was tested."""
    tested = [each for each in flags if each is not False]
    return reduce(jnp.logical_or, tested) if tested else False


def _solve_one(
    form: Canonical,
    settings: dict[str, Any],
    dtype: np.dtype,
    values: list[Value],
    options: dict[str, Any],
) -> tuple[tuple[Array, ...], ConicSolution]:
    def solve(data: Data, options: dict[str, Any]) -> ConicSolution:
        P = form.P.holding(data["P"]) if len(form.P.rows) else None
        A = form.A.holding(data["A"])
        return solve_conic(
            P, data["c"], A, data["b"], form.cone, **eqx.combine(options, settings)
        )

    pairs = list(zip(form.parameters, values, strict=True))
    numbers = [each.numbers(value) for each, value in pairs]
    vectors = {"P": form.P.values, "c": form.c, "A": form.A.values, "b": form.b}
    data = {name: each.at(numbers, dtype) for name, each in vectors.items()}
    is_indefinite = _any([a.is_indefinite(stop_gradient(v), jnp) for a, v in pairs])
    is_bad = _any([is_indefinite, _breaks_attributes(form, values, numbers)])
    if is_bad is not False:
        data["c"] = data["c"] + nan_unless(~is_bad, dtype)  # the solver refuses it at once
    found = solve(just_inside(form, solve, data, options), options)

    offset = form.offset.at(numbers, dtype)[0]
    offset = jnp.where(found.success, offset, stop_gradient(jnp.asarray(offset)))
    status = jnp.where(is_indefinite, int(Status.NOT_CONVEX), found.status)
    x, y = (jnp.where(found.success, a, 0) for a in (found.x, found.y))
    variables = tuple(
        (y if is_dual else x).at[places].get(mode="fill", fill_value=0)
        for is_dual, places in form.outputs
    )
    objective = form.sign * (found.objective + offset)
    return variables, found._replaced(objective=objective, status=status)


class Call(NamedTuple):
    """What a compiled program is made for."""

    axes: tuple[int | None, ...]  # of the batch, in each value
    dtype: np.dtype
    settings: tuple[Any, tuple[Any, ...]]  # the options that are not arrays, flattened
    marks_failures: bool  # with NaN, and not with zeros


def solve_batch(
    form: Canonical, call: Call, values: list[Value], options: dict[str, Any]
) -> tuple[tuple[Array, ...], ConicSolution]:
    def solve(values: list[Value], start: ConicSolution | None) -> Any:
        given = options | {"warm_start": start}
        variables, found = _solve_one(form, settings, call.dtype, values, given)
        if call.marks_failures:
            flaw = nan_unless(found.success, call.dtype)
            variables = tuple(jnp.where(found.success, a, flaw) for a in variables)
        return variables, found

    settings = jax.tree.unflatten(*call.settings)
    values = jax.tree.map(lambda a: a.astype(call.dtype), values)
    start = options.get("warm_start")
    if 0 not in call.axes:
        return solve(values, start)
    is_batch = isinstance(start, ConicSolution) and jnp.ndim(start.status) > 0
    return jax.vmap(solve, (list(call.axes), 0 if is_batch else None))(values, start)
