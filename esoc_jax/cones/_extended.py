"""The extended second order cone, and the ordinary one."""

import copy
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._algorithms import Operands, Operation, Part
from .._algorithms.elliptic.weights import balanced_roots, roots_of
from .._algorithms.families import family_of
from .._algorithms.family import Family
from .._algorithms.layout import Layout
from .._arguments import attach
from .._arguments.alignment import align, whole_rows
from .._arguments.arrays import (
    as_count,
    as_real_array,
    is_traced,
    without_wrapping,
)
from .._arguments.options import check_range
from .._base.shapes import Bool, Float, Packed
from .._dispatch import check_implementation, resolve
from .._functions.derivative import distance_of, run_differentiably
from .._functions.membership import Tolerance, is_member
from .._functions.weighted import project_stretched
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

    def _solve(self, family: Family, part: Part) -> Operation:
        name = resolve(self.implementation)
        return Operation(family, "solve", part, self.p, name, inner_axes=self._inner_axes)


def _as_leaf(value: ArrayLike | None, name: str, letter: str, length: int) -> Any:
    with np.errstate(over="ignore"):  # the data's dtype is not known yet
        array = None if value is None else as_real_array(value, name)
    check_range(name, value, np.float64)
    if array is not None and array.shape[-1:] not in ((), (1,), (length,)):
        raise ValueError(
            f"{name} has shape {array.shape}, but {letter} = {length}. Pass a scalar or "
            f"{letter} {name}."
        )
    leaf = without_wrapping(value)
    if isinstance(leaf, list | tuple):
        return array if is_traced(value) else np.asarray(value)
    return leaf


class ExtendedSecondOrder(PairCone):
    r"""$\{[x, u] : x_i \ge a_i \|u\|\}$, with `dim = p + q`.

    Args:
        p: The length of `x`, at least 1.
        q: The length of `u`.
        slopes: The $a_i$, as in `esoc.project`. They are a leaf of the pytree.
        scales: The $d_j$ of an elliptic cone, whose norm is $\|d u\|$. Another leaf.
        implementation: As in `esoc.project`.

    Examples:
        >>> print(cones.ExtendedSecondOrder(2, 2).project([0.0, 7.0, 3.0, 4.0]))
        [2.5 7.  1.5 2. ]
    """

    _children: tuple[str, ...] = ("slopes",)
    scales: Any = None  # a cone without them does not hold the attribute

    def __init__(
        self,
        p: int,
        q: int,
        slopes: ArrayLike | None = None,
        *,
        scales: ArrayLike | None = None,
        implementation: str | None = None,
    ) -> None:
        super().__init__(p, q, implementation=implementation)
        self.slopes = _as_leaf(slopes, "slopes", "p", self.p)
        if scales is not None:
            self.scales = _as_leaf(scales, "scales", "q", self.q)
            self._children = "slopes", "scales"

    def _arguments(self) -> list[str]:
        given = {"slopes": self.slopes, "scales": self.scales}
        return super()._arguments() + [
            f"{k}={as_written(a)}" for k, a in given.items() if a is not None
        ]

    def _check_for(self, dtype: np.dtype) -> None:
        check_range("slopes", self.slopes, dtype)
        check_range("scales", self.scales, dtype)

    def _with_own(self, at: Operands) -> Operands:
        return attach(at, self.p, slopes=self.slopes, scales=self.scales)

    def _project(self, s: Packed, dual: bool) -> Packed:
        return self._project_with(Operands((s,)), dual)

    def _project_with(self, at: Operands, dual: bool) -> Packed:
        weights, at = at.weights, self._with_own(at._replace(weights=None))
        part: Part = "dual" if dual else "primal"
        solve = self._solve(family_of(at), part)
        if weights is None:
            return getattr(run_differentiably(solve, at), part)[0]
        if at.smoothing is None:
            return project_stretched(solve, at, balanced_roots(Layout(), weights))
        # Against a barrier, the weights' common factor counts too.
        return project_stretched(solve, at, roots_of(weights))

    def _distance_of(self, s: Packed) -> Float[Array, "*batch"]:
        at = self._with_own(Operands((s,)))
        return distance_of(self._solve(family_of(at), "none"), at)

    def _contains(
        self, s: Packed, dual: bool, rtol: Tolerance, atol: Tolerance
    ) -> Bool[Array, "*batch"]:
        return is_member(
            dual,
            self.p,
            self._with_own(Operands((s,))),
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
            self.p, self.q, slopes, scales=self.scales, implementation=self.implementation
        )

    def _has_scales(self) -> bool:
        return self.scales is not None

    def _without_scales(self) -> Cone:
        if self.scales is None:
            return self
        cone = copy.copy(self)
        del cone.scales, cone._children
        return cone

    def _blocks(self) -> Blocks | None:
        return one_block(BlockKind.EXTENDED, self.p, self.q)

    def _slope_ranks(self) -> np.ndarray:
        ranks = (-1 if a is None else np.ndim(a) for a in (self.slopes, self.scales))
        return np.array([max(ranks)])

    def _row_slopes(self, dtype: np.dtype) -> Float[Array, " dim"] | None:
        if self.slopes is None and self.scales is None:
            return None
        parts = [
            whole_rows(jnp.broadcast_to(jnp.asarray(1 if a is None else a, dtype), length))
            for a, length in [(self.slopes, self.p), (self.scales, self.q)]
        ]
        return jnp.concatenate(align(parts))


class SecondOrder(ExtendedSecondOrder):
    r"""$\{[t, u] : t \ge \|u\|\}$, with `t` counted in `dim`. It is its own dual."""

    def __init__(self, dim: int, *, implementation: str | None = None) -> None:
        super().__init__(1, as_count(dim, "dim", 1) - 1, implementation=implementation)

    def _arguments(self) -> list[str]:
        return [str(self.dim)]

    @property
    def dual(self) -> Cone:
        return self
