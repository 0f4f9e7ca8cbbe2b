"""The extended second order cone, and the ordinary one."""

import copy
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._algorithms import Kind, Operands, Operation, Part, Results
from .._arguments.alignment import whole_rows
from .._arguments.checks import (
    as_count,
    as_real_array,
    attach_slopes,
    check_slopes,
    is_traced,
    without_wrapping,
)
from .._base.shapes import Bool, Float, Packed
from .._dispatch import check_implementation, resolve
from .._functions.derivative import run_differentiably
from .._functions.membership import Tolerance, is_member
from ._base import Cone, Rows
from ._blocks import BlockKind, Blocks, one_block
from ._value import as_written


class PairCone(Cone):
    """A cone of packed vectors `[x, u]`, whose parts have lengths p and q."""

    _inner_axes = 0  # as in Operation

    def __init__(self, p: int, q: int, *, implementation: str | None = None) -> None:
        check_implementation(implementation)
        self.p, self.q = as_count(p, "p", 1), as_count(q, "q", 0)
        self.implementation = implementation

    @property
    def dim(self) -> int:  # type: ignore[override]
        return self.p + self.q

    def _arguments(self) -> list[str]:
        return [str(self.p), str(self.q)]

    def __repr__(self) -> str:
        arguments = self._arguments()
        if self.implementation is not None:
            arguments.append(f"implementation={self.implementation!r}")
        return f"{type(self).__name__}({', '.join(arguments)})"

    def _along(self, axis: int) -> Cone:
        cone = copy.copy(self)
        cone._inner_axes = max(-1 - axis, 0)
        return cone

    def _implementations(self) -> set[str | None]:
        return {resolve(self.implementation)}

    def _operation(self, kind: Kind, part: Part) -> Operation:
        name = resolve(self.implementation)
        return Operation(kind, part, self.p, name, inner_axes=self._inner_axes)


class ExtendedSecondOrder(PairCone):
    r"""$\{[x, u] : x_i \ge a_i \|u\|\}$, with `dim = p + q`.

    Args:
        p: The length of `x`, at least 1.
        q: The length of `u`.
        slopes: The $a_i$, as in `esoc.project`. They are the pytree's one leaf.
        implementation: As in `esoc.project`.

    Examples:
        >>> print(cones.ExtendedSecondOrder(2, 2).project([0.0, 7.0, 3.0, 4.0]))
        [2.5 7.  1.5 2. ]
    """

    _children = ("slopes",)

    def __init__(
        self,
        p: int,
        q: int,
        slopes: ArrayLike | None = None,
        *,
        implementation: str | None = None,
    ) -> None:
        super().__init__(p, q, implementation=implementation)
        with np.errstate(over="ignore"):  # the data's dtype is not known yet
            array = None if slopes is None else as_real_array(slopes, "slopes")
        check_slopes(slopes, np.float64)
        if array is not None and array.shape[-1:] not in ((), (1,), (self.p,)):
            raise ValueError(
                f"slopes has shape {array.shape}, but p = {p}. Pass a scalar or p slopes."
            )
        self.slopes: Any = without_wrapping(slopes)
        if isinstance(self.slopes, list | tuple):
            self.slopes = array if is_traced(slopes) else np.asarray(slopes)

    def _arguments(self) -> list[str]:
        slopes = [] if self.slopes is None else [f"slopes={as_written(self.slopes)}"]
        return super()._arguments() + slopes

    def _check_for(self, dtype: np.dtype) -> None:
        check_slopes(self.slopes, dtype)

    def _operands(self, s: Packed) -> Operands:
        slopes = None if self.slopes is None else jnp.asarray(self.slopes)
        return Operands(*attach_slopes((s,), slopes, self.p))

    def _run(self, kind: Kind, part: Part, s: Packed) -> Results:
        return run_differentiably(self._operation(kind, part), self._operands(s))

    def _project(self, s: Packed, dual: bool) -> Packed:
        part: Part = "dual" if dual else "primal"
        return getattr(self._run("project", part, s), part)[0]

    def _distance_of(self, s: Packed) -> Float[Array, "*batch"]:
        return self._run("distance", "none", s).value[..., 0]

    def _contains(
        self, s: Packed, dual: bool, rtol: Tolerance, atol: Tolerance
    ) -> Bool[Array, "*batch"]:
        return is_member(
            dual,
            self.p,
            *self._operands(s)[:2],
            rtol,
            atol,
            self.implementation,
            self._inner_axes,
        )

    def _rows(self) -> Rows:
        """Slopes absorb a separate factor for each x_i, and one for u."""
        rows = super()._rows()
        return (
            rows._replace(starts_block=np.arange(self.dim) <= self.p)
            if self.p > 1
            else rows
        )

    def _rescaled(self, factors: Array) -> Cone:
        if self.p == 1 or self.q == 0:
            return self
        slopes = factors[: self.p] / factors[self.p]
        if self.slopes is not None:
            slopes *= jnp.asarray(self.slopes, slopes.dtype)
        return ExtendedSecondOrder(
            self.p, self.q, slopes, implementation=self.implementation
        )

    def _blocks(self) -> Blocks:
        return one_block(BlockKind.EXTENDED, self.p, self.q)

    def _slope_ranks(self) -> np.ndarray:
        return np.array([-1 if self.slopes is None else np.ndim(self.slopes)])

    def _row_slopes(self, dtype: np.dtype) -> Float[Array, " dim"] | None:
        if self.slopes is None:
            return None
        slopes = jnp.broadcast_to(jnp.asarray(self.slopes, dtype), self.p)
        return jnp.pad(whole_rows(slopes), (0, self.q), constant_values=1)


class SecondOrder(ExtendedSecondOrder):
    r"""$\{[t, u] : t \ge \|u\|\}$, with `t` counted in `dim`. It is its own dual."""

    def __init__(self, dim: int, *, implementation: str | None = None) -> None:
        super().__init__(1, as_count(dim, "dim", 1) - 1, implementation=implementation)

    def _arguments(self) -> list[str]:
        return [str(self.dim)]

    @property
    def dual(self) -> Cone:
        return self
