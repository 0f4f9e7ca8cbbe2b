"""The one rule that differentiates the projections, whatever implementation runs them."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from .._algorithms import Operands, Operation, Point, Results
from .._algorithms.smoothing import smoothed_change
from .._base.numerics import norm, widen
from .._base.settings import precision_of
from .._dispatch import run


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def run_differentiably(operation: Operation, operands: Operands) -> Results:
    """Runs a projection, exact or smoothed, or a distance, on aligned operands."""
    return run(operation, operands)


@partial(run_differentiably.defjvp, symbolic_zeros=True)
def _jvp(
    operation: Operation, primals: tuple[Operands], tangents: tuple[Operands]
) -> tuple[Results, Results]:
    (at,), (change,) = primals, tangents
    change = jax.tree.map(lambda a: None if isinstance(a, SymbolicZero) else a, change)
    with precision_of(at):
        if operation.kind == "distance":
            return _distance_jvp(operation, at, change)
        # Through the same function again, so that this rule can itself be differentiated.
        results = run_differentiably(replace(operation, residuals=True), at)
        rule = _smoothed_changes if operation.kind == "smoothed" else _exact_changes
        changes = rule(operation, at, results.residuals, change)
    if operation.residuals:
        return results, changes
    return results._replace(residuals=None), changes._replace(residuals=None)


def _filled(change: Any, like: Any) -> Any:
    """Puts zeros where an operand does not change."""
    return jax.tree.map(lambda a, da: jnp.zeros_like(a) if da is None else da, like, change)


def _exact_changes(
    operation: Operation, at: Operands, active_set: Any, change: Operands
) -> Results:
    at = at._replace(active_set=lax.stop_gradient(active_set))
    tangent = _filled(change.point, at.point)

    def apply(linear: Operation, tangent: Point) -> Point:
        return getattr(run(linear, at._replace(tangent=tangent)), linear.part)

    terms = []
    if change.slopes is not None:
        terms.append(apply(operation.linearized("slope_product"), (change.slopes,)))
    if not terms or jax.tree.leaves(change.point):
        terms.append(apply(operation.linearized(), tangent))
    total = d_dual = terms[0] if len(terms) == 1 else jax.tree.map(jnp.add, *terms)
    if operation.part == "both":
        d_dual = jax.tree.map(jnp.subtract, total, tangent)
    return Results(
        total if operation.has_primal else None,
        d_dual if operation.has_dual else None,
        zero_from_primal(active_set, symbolic_zeros=True),
    )


def _smoothed_changes(
    operation: Operation, at: Operands, root: Any, change: Operands
) -> Results:
    def as_pair(point: Point) -> Any:
        return tuple(
            -widen(a) if operation.negate else widen(a) for a in operation.split(point)
        )

    assert at.smoothing is not None
    tangents = as_pair(_filled(change.point, at.point)), change.slopes, change.smoothing
    d_primal, d_dual, ds = smoothed_change(
        as_pair(at.point), at.slopes, at.smoothing, root, tangents
    )
    changes = Results(
        d_primal if operation.has_primal else None,
        d_dual if operation.has_dual else None,
        root._replace(near=zero_from_primal(root.near, symbolic_zeros=True), rest=ds),
    )
    return operation.pack(changes, at.point)


def _distance_jvp(
    operation: Operation, at: Operands, change: Operands
) -> tuple[Results, Results]:
    """The distance is the norm of the polar part, which only a derivative needs whole."""

    def distance(point: Point, slopes: Array | None = at.slopes) -> Results:
        opposite = Operands(tuple(-widen(a) for a in point), slopes)
        polar = run_differentiably(
            replace(operation, kind="project", part="dual"), opposite
        )
        return Results(value=norm(*polar.dual)[..., None].astype(point[0].dtype))

    tangent = _filled(change.point, at.point)
    if change.slopes is None:
        return jax.jvp(distance, (at.point,), (tangent,))
    return jax.jvp(distance, (at.point, at.slopes), (tangent, change.slopes))
