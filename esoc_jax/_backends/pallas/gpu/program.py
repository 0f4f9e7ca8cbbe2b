"""What one thread computes for each kind of operation, and how it holds the arrays."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._algorithms import Operands, Operation, Results
from ...._algorithms.formulas import compute
from ...._algorithms.jacobian import root_and_change
from ...._algorithms.membership import contains_rows, default_tolerances
from ...._algorithms.monotone import project_monotone_by_columns
from ...._algorithms.monotone_jacobian import monotone_product_by_columns
from ...._algorithms.operations import Bounds, Ellipse
from .plan import Plan
from .registers import trace
from .streams import Field, Stream, field_of, listed
from .team import TeamLayout

# Registers that a thread needs for each entry of z, and of w.
_REGISTERS = {
    "jacobian_product": (2, 2),
    "slope_pullback": (2, 2),
    "smoothed": (4, 1),
    "smoothed_product": (5, 2),
    "elliptic": (4, 3),
    "elliptic_product": (6, 6),
    "bounded": (5, 1),
    "bounded_product": (4, 2),
    "monotone": (0, 6),
    "monotone_product": (0, 8),
}


class Program:
    """The operands have the shape (rows, width), or (outer, width, inner)."""

    def __init__(self, operation: Operation, operands: Operands, results: Results) -> None:
        point = operands.point
        self.operation = operation
        self.dtype = point[0].dtype
        self.is_packed = len(point) == 1
        self.p, self.q = operation.p, sum(a.shape[1] for a in point) - operation.p
        self.inner = point[0].shape[2] if point[0].ndim == 3 else 1
        # The order of z matters to the monotone cone, so each thread holds all of it.
        self.is_ordered = operation.kind.startswith("monotone")
        of_z, of_w = _REGISTERS.get(operation.kind, (2, 1 + (operation.part == "both")))
        of_z += operands.slopes is not None
        self.plan = Plan.choose(self.p, self.q, of_z, of_w)
        self.inputs, self.outputs = self._inputs(operands), self._outputs(results)

    def _z(self, fill: float) -> Field:
        p, beside = self.p, self.q * self.is_packed
        return field_of(self.plan, 0, p, p + beside, fill, self.inner, self.is_ordered)

    def _w(self, fill: float) -> Field:
        start = self.p * self.is_packed
        return field_of(self.plan, start, self.q, self.q + start, fill, self.inner)

    def _point(self, z_fill: float = 0) -> tuple[Stream, ...]:
        z, w = self._z(z_fill), self._w(0)
        groups = [(z, w)] if self.is_packed else [(z,), (w,)]
        return tuple(Stream(fields, self.dtype, self.inner) for fields in groups)

    def _like(self, a: Array, field: Field) -> Any:
        """A parameter, whose entries go to the threads that hold those of the field."""
        if a.shape == (1,):
            return self._per_row(a)._replace(shared_by_rows=True)
        field, is_shared = field._replace(start=0), a.ndim == 1
        return Stream((field,), a.dtype, 1 if is_shared else self.inner, is_shared)

    def _per_row(self, tree: Any) -> Any:
        field = Field(0, 1, 1, 0, is_whole=True)
        return jax.tree.map(lambda a: Stream((field,), a.dtype, is_per_row=True), tree)

    def _inputs(self, operands: Operands) -> Operands:
        mask = np.inf
        if self.operation.negate:  # padding must add nothing to a sum that is tested
            mask = 0 if self.operation.kind == "contains" else -np.inf
        parameters = self._per_row(operands.parameters)
        if bounds := operands.bounds:
            parameters = Bounds(
                self._like(bounds.lower, self._z(-np.inf)),
                self._like(bounds.upper, self._z(np.inf)),
                parameters.max_norm._replace(shared_by_rows=bounds.max_norm.ndim == 1),
            )
        if operands.scales is not None:
            scales = self._like(operands.scales, self._w(1))
            parameters = Ellipse(scales, parameters.smoothing)
        residuals = operands.active_set
        point: Any = self._point(mask)
        return Operands(
            point,
            None if operands.slopes is None else self._like(operands.slopes, self._z(1)),
            parameters,
            residuals and (self._point() if self.is_ordered else self._per_row(residuals)),
            operands.tangent and self._point(),
        )

    def _outputs(self, results: Results) -> Results:
        has_gradient = self.operation.has_gradient
        return Results(
            results.primal and self._point(),
            results.dual and self._point(),
            self._point() if has_gradient else self._per_row(results.residuals),
            self._per_row(results.value),
        )

    def _formula(self, operands: Operands) -> Any:
        layout, operation = TeamLayout(self.plan.team), self.operation
        if operation.kind == "contains":
            allowed = default_tolerances(self.dtype, self.q)
            z, w = operands.point
            return contains_rows(layout, operation.negate, z, w, operands.slopes, *allowed)
        if operation.kind == "monotone":
            return project_monotone_by_columns(layout, operation, *operands.point)
        formulas: dict[str, Callable[..., Any]] = {
            "monotone_product": monotone_product_by_columns,
            "slope_pullback": root_and_change,
        }
        return formulas.get(operation.kind, compute)(layout, operation, operands)

    def trace(self) -> Any:
        """A jaxpr from the fields of the inputs to those of the outputs."""

        def on_fields(*fields: Array) -> list[Array]:
            remaining = iter(fields)

            def take(streams: Any) -> Any:
                if isinstance(streams, Stream):
                    return next(remaining)
                taken = [next(remaining) for each in listed(streams) for _ in each.fields]
                return (
                    type(streams)(*taken) if hasattr(streams, "_fields") else tuple(taken)
                )

            operands = Operands._make(each and take(each) for each in self.inputs)
            return jax.tree.leaves(self._formula(operands))

        counts = (
            a.registers(self.plan) for each in listed(self.inputs) for a in each.fields
        )
        types = [jax.ShapeDtypeStruct((max(count, 1),), jnp.float32) for count in counts]
        return trace(on_fields, *types)
