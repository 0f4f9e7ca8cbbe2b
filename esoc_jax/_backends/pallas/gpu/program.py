"""What one thread computes for each kind of operation, and how it holds the arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._algorithms import Operands, Operation, Results
from ...._arguments.options import OPTIONS
from .plan import Plan
from .registers import trace
from .streams import Field, Stream, field_of, listed
from .team import TeamLayout

# What pads an option's row, so that it changes no answer.
_FILLS = {"lower": -np.inf, "upper": np.inf}


class Program:
    """The operands have the shape (rows, width), or (outer, width, inner)."""

    def __init__(self, operation: Operation, operands: Operands, results: Results) -> None:
        point = operands.point
        self.operation = operation
        self.dtype = point[0].dtype
        self.is_packed = len(point) == 1
        self.p, self.q = operation.p, sum(a.shape[1] for a in point) - operation.p
        self.inner = point[0].shape[2] if point[0].ndim == 3 else 1
        self.is_ordered = operation.family.is_ordered  # then each thread holds all of z
        assert operation.routine.registers is not None
        of_z, of_w = operation.routine.registers
        of_w = max(of_w, 1 + (operation.part == "both"))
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

    def _option(self, name: str, a: Array, is_shared: bool) -> Any:
        """Its entries go to the threads that hold those of z, or of w."""
        beside, fill = OPTIONS[name].beside, _FILLS.get(name, 1)
        if beside == "row" or a.shape == (1,):
            return self._per_row(a)._replace(shared_by_rows=is_shared)
        field = (self._z(fill) if beside == "z" else self._w(fill))._replace(start=0)
        return Stream((field,), a.dtype, 1 if is_shared else self.inner, is_shared)

    def _per_row(self, tree: Any) -> Any:
        field = Field(0, 1, 1, 0, is_whole=True)
        return jax.tree.map(lambda a: Stream((field,), a.dtype, is_per_row=True), tree)

    def _inputs(self, operands: Operands) -> Operands:
        mask = np.inf
        if self.operation.negate:  # padding must add nothing to a sum that is tested
            mask = 0 if self.operation.task == "contains" else -np.inf
        point: Any = self._point(mask)
        root, shared = operands.root, operands.shared
        return Operands(
            point,
            **{k: self._option(k, a, k in shared) for k, a in operands.options.items()},
            root=root and (self._point() if self.is_ordered else self._per_row(root)),
            tangent=operands.tangent and self._point(),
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
        routine, layout = self.operation.routine, TeamLayout(self.plan.team, self.dtype)
        return (routine.in_registers or routine.formula)(layout, self.operation, operands)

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
