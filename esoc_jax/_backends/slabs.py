"""The batch as a kernel reads it: (rows, width), or (outer, width, inner).

In the second form the row's axis is back where the user had it. XLA cancels that move
against the one that brought it to the end, so no number is moved.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._algorithms import Operands, Operation, Point, Results


class Slabs(NamedTuple):
    before: tuple[int, ...]  # the batch axes that precede the row in memory
    after: tuple[int, ...]

    @classmethod
    def of(cls, operation: Operation, point: Point, reads_slabs: bool = True) -> "Slabs":
        batch = point[0].shape[:-1]
        split = len(batch) - operation.inner_axes * reads_slabs
        return cls(batch[:split], batch[split:])

    @property
    def inner(self) -> int:
        return math.prod(self.after)

    def _shape(self, width: int) -> tuple[int, ...]:
        outer = math.prod(self.before)
        return (outer, width) if self.inner == 1 else (outer, width, self.inner)

    def arrange(self, operands: Operands) -> Operands:
        def arranged(a: Array) -> Array:
            return jnp.moveaxis(a, -1, len(self.before)).reshape(self._shape(a.shape[-1]))

        return operands.with_rows(partial(jax.tree.map, arranged))

    def result_types(self, operation: Operation, point: Point) -> Results:
        return jax.tree.map(
            lambda each: jax.ShapeDtypeStruct(self._shape(each.shape[-1]), each.dtype),
            operation.result_types(map(jax.typeof, point)),
        )

    def restore(self, results: Results) -> Results:
        def restored(a: Array) -> Array:
            a = a.reshape(*self.before, a.shape[1], *self.after)
            return jnp.moveaxis(a, len(self.before), -1)

        return jax.tree.map(restored, results)
