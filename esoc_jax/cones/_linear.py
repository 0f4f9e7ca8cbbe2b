"""The cones of linear equations and inequalities."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._algorithms.elliptic.weights import are_valid
from .._arguments import Operands
from .._arguments.arrays import as_count
from .._base.numerics import nan_unless, spread, widen
from .._functions.membership import Tolerance, tolerances
from ._base import Cone, Rows
from ._blocks import BlockKind, Blocks, one_block
from ._ramp import smoothed_ramp


class Entrywise(Cone):
    _kind = BlockKind.NONNEGATIVE

    def __init__(self, dim: int) -> None:
        self.dim = as_count(dim, "dim", 0)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.dim})"

    def _project_with(self, at: Operands, dual: bool) -> Array:
        (s,) = at.point
        result = self._project(s, dual)
        if at.smoothing is not None and self._kind == BlockKind.NONNEGATIVE:
            tau = spread(at.smoothing, s)
            if at.weights is not None:
                tau /= jnp.sqrt(spread(at.weights, s))
            result = smoothed_ramp(widen(s), tau).astype(s.dtype)
        for option in at.options.values():
            result += spread(nan_unless(are_valid(option), s.dtype), s)
        return result

    def _contains(self, s: Array, dual: bool, rtol: Tolerance, atol: Tolerance) -> Array:
        _, atol = tolerances(s.dtype, 0, rtol, atol)
        return jnp.all(jnp.abs(widen(self._project(-s, not dual))) <= atol, axis=-1)

    def _rows(self) -> Rows:
        rigidity = np.full(self.dim, int(self._kind == BlockKind.ZERO))
        every = np.ones(self.dim, bool)
        return Rows(np.arange(self.dim) == 0, every, every, rigidity)

    def _blocks(self) -> Blocks:
        return one_block(self._kind, self.dim)


class Zero(Entrywise):
    r"""$\{0\}$, for equations. Its dual is the whole space, for free variables."""

    _kind = BlockKind.ZERO

    def _project(self, s: Array, dual: bool) -> Array:
        return s if dual else jnp.where(jnp.isnan(s), s, 0)

    def _without_equations(self) -> Cone:
        return Zero(0)


class Nonnegative(Entrywise):
    r"""$\{s : s \ge 0\}$, which is its own dual. At $s_i = 0$ the derivative is 1/2."""

    @property
    def dual(self) -> Cone:
        return self

    def _project(self, s: Array, dual: bool) -> Array:
        return jnp.maximum(s, 0)
