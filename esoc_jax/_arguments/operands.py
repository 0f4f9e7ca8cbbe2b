"""The one record in which arrays travel from the user to a kernel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from .._base.shapes import Packed, PerRow, PerW, PerZ
from .options import OPTIONS

# (z, w), or the one packed array [z, w].
Point = tuple[Array, ...]


class Operands(NamedTuple):
    """Once aligned, they have one batch shape and their rows last.

    An option that all rows share is then a vector. Kernels read the fields in this order.
    """

    point: Point
    slopes: PerZ | None = None
    scales: PerW | None = None
    smoothing: PerRow | None = None
    lower: PerZ | None = None
    upper: PerZ | None = None
    max_norm: PerRow | None = None
    weights: Packed | None = None
    # The last two are for linear tasks.
    root: Any = None  # what the family's solve has found
    tangent: Any = None  # a Point, or for "slope_product" (da,)

    @property
    def options(self) -> dict[str, Any]:
        """Those that are given."""
        return {k: a for k in OPTIONS if (a := getattr(self, k)) is not None}

    @property
    def shared(self) -> list[str]:
        return [k for k, a in self.options.items() if a.ndim == 1 and OPTIONS[k].may_share]

    def with_rows(self, change: Callable[["Operands"], "Operands"]) -> "Operands":
        """Changes all the arrays but those that rows share."""
        changed = change(self._replace(**dict.fromkeys(self.shared)))  # type: ignore[arg-type]
        return jax.tree.map(lambda old, new: old if new is None else new, self, changed)
