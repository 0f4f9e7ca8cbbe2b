"""The one rule that differentiates the projections, whatever implementation runs them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from .._algorithms import Operands, Operation, Point, Results
from .._algorithms.layout import Layout
from .._base.numerics import norm, scaled_norm, widen
from .._base.settings import precision_of
from .._base.shapes import PerZ
from .._dispatch import run


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def run_differentiably(operation: Operation, operands: Operands) -> Results:
    """Runs any projection, or a distance, on aligned operands."""
    return run(operation, operands)


# Each rule gets its results from `run_differentiably` again, so that it can itself be
# differentiated. Only then is it handed an operation that asks for residuals.
@partial(run_differentiably.defjvp, symbolic_zeros=True)
def _jvp(
    operation: Operation, primals: tuple[Operands], tangents: tuple[Operands]
) -> tuple[Results, Results]:
    (at,), (change,) = primals, tangents
    change = jax.tree.map(lambda a: None if isinstance(a, SymbolicZero) else a, change)
    rule = _from_root if operation.family.root else _from_projection
    with precision_of(at):
        return (_distance_jvp if operation.task == "distance" else rule)(
            operation, at, change
        )


def _filled(change: Any, like: Any) -> Any:
    """Puts zeros where an operand does not change."""
    return jax.tree.map(lambda a, da: jnp.zeros_like(a) if da is None else da, like, change)


def _apply(linear: Operation, at: Operands, tangent: Point) -> Point:
    return getattr(run(linear, at._replace(tangent=tangent)), linear.part)


def _apply_to_polar_part(linear: Operation, at: Operands, tangent: Point) -> Point:
    """(J - I) times the tangent. Deep in the cone a subtraction would leave no digit."""
    point, tangent = jax.tree.map(jnp.negative, (at.point, tangent))
    return _apply(replace(linear, part="dual"), at._replace(point=point), tangent)


def _from_root(
    operation: Operation, at: Operands, change: Operands
) -> tuple[Results, Results]:
    results = run_differentiably(replace(operation, residuals=True), at)
    at, tangent = at._replace(root=results.residuals), _filled(change.point, at.point)
    moves_point = bool(jax.tree.leaves(change.point))
    shared = None  # the options move both parts alike
    if change.options:
        shared = _change_with_options(operation, at, change)

    def total(product: Callable[[Operation, Operands, Point], Point]) -> Point:
        if shared is None:
            return product(operation.linearized(), at, tangent)
        if not moves_point:
            return shared
        return jax.tree.map(jnp.add, shared, product(operation.linearized(), at, tangent))

    d_primal = d_dual = total(_apply)
    if operation.part == "both" and at.smoothing is not None:
        d_dual = total(_apply_to_polar_part)
    elif operation.part == "both":
        d_dual = jax.tree.map(jnp.subtract, d_primal, tangent)
    changes = Results(
        d_primal if operation.has_primal else None, d_dual if operation.has_dual else None
    )
    if not operation.residuals:
        return results._replace(residuals=None), changes
    d_residuals = zero_from_primal(results.residuals, symbolic_zeros=True)
    if change_of := operation.family.change:
        d_root = change_of(Layout(), operation, at._replace(tangent=tangent), change).root
        moving = {name: a for name, a in d_root._asdict().items() if a is not None}
        d_residuals = d_residuals._replace(**moving)
    return results, changes._replace(residuals=d_residuals)


def _change_with_options(operation: Operation, at: Operands, change: Operands) -> Point:
    if operation.family.change is None:
        assert change.slopes is not None
        return _apply(operation.linearized("slope_product"), at, (change.slopes,))
    still = at._replace(tangent=tuple(map(jnp.zeros_like, at.point)))
    primal, dual, _ = operation.family.change(Layout(), operation, still, change)
    return operation.join(*(dual if dual and operation.negate else primal), at.point)


def _from_projection(
    operation: Operation, at: Operands, change: Operands
) -> tuple[Results, Results]:
    """For a family with no root. The dual needs the projection of the opposite point."""
    results, primal = run_differentiably(operation, at), replace(operation, part="primal")
    pools, tangent = results.primal, _filled(change.point, at.point)
    if operation.negate:
        at = Operands(tuple(-a for a in at.point))
        pools = run_differentiably(primal, at).primal
    moved = _apply(primal.linearized(), at._replace(root=pools), tangent)
    if operation.negate:
        return results, Results(dual=jax.tree.map(jnp.subtract, tangent, moved))
    return results, Results(primal=moved)


def _distance_jvp(
    operation: Operation, at: Operands, change: Operands
) -> tuple[Results, Results]:
    """The kernel writes the gradient in the point. The rest comes from the projection."""
    tangent = _filled(change.point, at.point)
    if change.slopes is not None or operation.residuals:
        # Under vmap, JAX needs the results batched along the same axis as without this
        # rule. So they come from the kernel, and only their changes from the formula.
        results = run_differentiably(operation, at)
        if change.slopes is None:
            distance = partial(_from_polar_part, operation, slopes=at.slopes)
            return results, jax.jvp(distance, (at.point,), (tangent,))[1]
        distance = partial(_from_polar_part, operation)
        moved = jax.jvp(distance, (at.point, at.slopes), (tangent, change.slopes))
        return results, moved[1]

    *_, gradient, value = run_differentiably(replace(operation, residuals=True), at)
    (of_z, of_w), (dz, dw) = (map(widen, operation.split(a)) for a in (gradient, tangent))
    dz = jnp.where(of_z == 0, 0, dz)  # a masked entry may have an infinite tangent
    total = jnp.sum(of_z * dz, -1, keepdims=True) + jnp.sum(of_w * dw, -1, keepdims=True)
    total = jnp.where(value == 0, 0, total)
    return Results(value=value), Results(value=total.astype(value.dtype))


def distance_of(solve: Operation, at: Operands) -> Array:
    """Without the last axis."""
    if solve.family.distance:
        return run_differentiably(replace(solve, task="distance"), at).value[..., 0]
    opposite = at._replace(point=tuple(-widen(a) for a in at.point))
    polar = run_differentiably(replace(solve, part="dual"), opposite).dual
    return norm(*polar).astype(at.point[0].dtype)


def _from_polar_part(operation: Operation, point: Point, slopes: PerZ | None) -> Results:
    """The distance and its gradient, in a form that JAX can differentiate."""
    opposite = Operands(tuple(-widen(a) for a in point), slopes)
    projection = replace(operation, task="solve", part="dual", residuals=False)
    polar, dtype = run_differentiably(projection, opposite).dual, point[0].dtype
    is_infinite = jnp.isinf(polar[0]).any(axis=-1, keepdims=True)  # only y can be
    polar = [jnp.where(is_infinite, 0, a) for a in polar]
    length, scale, unscale = scaled_norm(*polar)
    factor = jnp.where(length == 0, 0, -1 / jnp.where(length == 0, 1, length))
    gradient = tuple((a * scale * factor).astype(dtype) for a in polar)
    value = jnp.where(is_infinite, jnp.inf, length * unscale).astype(dtype)
    return Results(residuals=gradient if operation.residuals else None, value=value)
