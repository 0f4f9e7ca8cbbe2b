"""The formula for each kind of operation, over any layout."""

import jax.numpy as jnp

from .bounded import bound_rows
from .bounded_jacobian import bounded_product
from .elliptic import project_elliptic
from .elliptic_jacobian import elliptic_product
from .jacobian import jacobian_product, slope_product, slope_pullback
from .layout import Layout
from .membership import contains_rows, default_tolerances
from .monotone import project_monotone
from .monotone_jacobian import monotone_product
from .operations import Operands, Operation, Results
from .rows import project_rows
from .smoothed_jacobian import smoothed_product
from .smoothing import smooth_rows

LINEAR_FORMULAS = {
    "jacobian_product": jacobian_product,
    "smoothed_product": smoothed_product,
    "monotone_product": monotone_product,
    "bounded_product": bounded_product,
    "elliptic_product": elliptic_product,
    "slope_product": slope_product,
    "slope_pullback": slope_pullback,
}


def compute(layout: Layout, operation: Operation, operands: Operands) -> Results:
    """Results are in the working dtype, and points are pairs."""
    if operation.kind in LINEAR_FORMULAS:
        return LINEAR_FORMULAS[operation.kind](layout, operation, operands)
    if operation.kind == "elliptic":
        return project_elliptic(layout, operation, operands)
    z, w = operation.split(operands.point)
    slopes = None if operands.slopes is None else jnp.broadcast_to(operands.slopes, z.shape)
    if operation.kind == "monotone":
        return project_monotone(operation, z, w)
    if operation.kind == "contains":
        tolerances = default_tolerances(z.dtype, w.shape[-1])
        return Results(
            value=contains_rows(layout, operation.negate, z, w, slopes, *tolerances)
        )
    if operands.bounds is not None:
        return bound_rows(layout, operation, z, w, slopes, operands.bounds)
    if operands.smoothing is not None:
        return smooth_rows(layout, operation, z, w, slopes, operands.smoothing)
    return project_rows(layout, operation, z, w, slopes)
