"""A cone whose numbers are constants of the program, not leaves of a pytree."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arguments import is_traced
from .._export import register_static
from .._membership import Tolerance
from .._shapes import Bool, Float, Packed
from ._base import Cone, Rows
from ._lattice import Lattice


class _Constant:
    """Hides a cone from JAX's flattening, and compares by its numbers."""

    def __init__(self, cone: Cone) -> None:
        self.cone = jax.tree.map(_snapshot, cone)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and self.cone == other.cone

    def __hash__(self) -> int:
        return hash(self.cone)


def _snapshot(leaf: Any) -> Any:
    if not isinstance(leaf, jax.Array | np.ndarray):
        return leaf
    copy = np.array(leaf)
    copy.flags.writeable = False
    return copy


register_static(
    _Constant, lambda constant: [constant.cone], lambda parts: _Constant(*parts)
)


class Frozen(Cone):
    _children = ()

    def __init__(self, cone: Cone) -> None:
        if is_traced(cone):
            raise TypeError(
                f"This {type(cone).__name__} holds traced values, which cannot become "
                "constants. Call frozen() outside jit, grad and vmap."
            )
        self._constant = _Constant(cone)

    def __repr__(self) -> str:
        return f"{self._constant.cone!r}.frozen()"

    def __getattr__(self, name: str) -> Any:
        """The cone's own attributes, such as `p` and `slopes`."""
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._constant.cone, name)

    @property
    def dim(self) -> int:  # type: ignore[override]
        return self._constant.cone.dim

    @property
    def dual(self) -> Cone:
        return self._constant.cone.dual.frozen()

    def _thawed(self) -> Cone:
        return jax.tree.map(jnp.asarray, self._constant.cone)

    def _check_for(self, dtype: np.dtype) -> None:
        self._constant.cone._check_for(dtype)

    def _project(self, s: Packed, dual: bool) -> Packed:
        return self._thawed()._project(s, dual)

    def _distance_of(self, s: Packed) -> Float[Array, "*batch"]:
        return self._thawed()._distance_of(s)

    def _contains(
        self, s: Packed, dual: bool, rtol: Tolerance, atol: Tolerance
    ) -> Bool[Array, "*batch"]:
        return self._thawed()._contains(s, dual, rtol, atol)

    def _step_inside(self, lattice: Lattice, target: Packed, dual: bool) -> Packed:
        return self._thawed()._step_inside(lattice, target, dual)

    def _rows(self) -> Rows:
        return self._constant.cone._rows()

    def _rescaled(self, factors: Packed) -> Cone:
        return self._thawed()._rescaled(factors)
