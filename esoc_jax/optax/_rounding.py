"""For each kind of cone, a step that ends inside it although the sum is rounded."""

from dataclasses import replace
from functools import singledispatch

import jax.numpy as jnp
import numpy as np

from .._algorithms.products.table import FactorTable
from .._base.shapes import Packed
from ..cones import Cone, MonotoneExtendedSecondOrder, Product
from ..cones._base import Dual, Frozen
from ..cones._extended import PairCone
from ._fused import directed_step
from ._lattice import Lattice
from ._ordering import ordered_step


def step_inside(cone: Cone, lattice: Lattice, target: Packed, dual: bool) -> Packed:
    """A step to a member of the cone, or of its dual, near `target`, itself a member."""
    if (rows := cone._factor_rows(dual)) is not None:
        return directed_step(FactorTable(rows), lattice, target)
    has_its_own_projection = type(cone).project is not Cone.project
    rule = _by_kind.dispatch(Cone if has_its_own_projection else type(cone))
    return rule(cone, lattice, target, dual)


@singledispatch
def _by_kind(cone: Cone, lattice: Lattice, target: Packed, dual: bool) -> Packed:
    """With only a projection to go by, the one sure member is the apex.

    It is needed only if the target is lost in the rounding of the step, and so is near it.
    """
    step = lattice.nearest_step(target)
    is_inside = cone._contains(lattice.reached_by(step), dual, None, None)
    keeps = (is_inside | ~jnp.isfinite(step).all(axis=-1))[..., None]
    return jnp.where(keeps, step, lattice.nearest_step(jnp.zeros_like(target)))


@_by_kind.register
def _in_dual(cone: Dual, lattice: Lattice, target: Packed, dual: bool) -> Packed:
    return step_inside(cone.dual, lattice, target, not dual)


@_by_kind.register
def _in_frozen(cone: Frozen, lattice: Lattice, target: Packed, dual: bool) -> Packed:
    return step_inside(cone._thawed(), lattice, target, dual)


@_by_kind.register
def _in_product(cone: Product, lattice: Lattice, target: Packed, dual: bool) -> Packed:
    def step(factor: Cone, origin: Packed, target: Packed) -> Packed:
        return step_inside(factor, replace(lattice, origin=origin), target, dual)

    return cone._arrangement.join(cone._map(step, lattice.origin, target))


@_by_kind.register
def _in_pair(cone: PairCone, lattice: Lattice, target: Packed, dual: bool) -> Packed:
    """Raising x or shrinking u never leaves the cone, or its dual."""
    rises = jnp.broadcast_to(np.arange(cone.dim) < cone.p, target.shape)
    return lattice.directed_step(target, rises)


@_by_kind.register
def _in_monotone(
    cone: MonotoneExtendedSecondOrder, lattice: Lattice, target: Packed, dual: bool
) -> Packed:
    if dual:
        return _in_pair(cone, lattice, target, dual)
    return ordered_step(cone, lattice, target)
