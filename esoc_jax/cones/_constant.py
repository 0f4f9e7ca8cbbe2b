"""A cone's numbers as constants of the program, not leaves of a pytree."""

from typing import Any

import jax
import numpy as np

from .._functions.export import register_static


class Constant:
    """Hides a cone from JAX's flattening, and compares by its numbers."""

    # The name in pickles and exports.
    __module__, __qualname__ = "esoc_jax.cones._frozen", "_Constant"

    def __init__(self, cone: Any) -> None:
        self.cone = jax.tree.map(_snapshot, cone)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and self.cone == other.cone

    def __hash__(self) -> int:
        return hash(self.cone)


def _snapshot(leaf: Any) -> Any:
    if not isinstance(leaf, jax.Array | np.ndarray):
        return leaf
    copy = np.array(leaf)
    copy.flags.writeable = False
    return copy


register_static(Constant, lambda constant: [constant.cone], lambda parts: Constant(*parts))
