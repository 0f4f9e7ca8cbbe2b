"""A cone's numbers as constants of the program, not leaves of a pytree."""

from typing import Any

import jax
import numpy as np

from .._stored import register_static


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


def folded(leaf: Any) -> Any:
    """The numbers of a tracer that only constants went into. Others come back as they are.

    Under `eval_shape` and `jit`, even `jnp.ones(2)` is a tracer. No public API gives its
    value, so this follows the fields in which JAX records how it was made.
    """
    if not isinstance(leaf, jax.core.Tracer):
        return leaf
    tracer: Any = leaf
    try:
        if (constant := tracer.get_const()) is not None:
            return folded(constant)
        made = tracer.parent
        operands = list(map(folded, made.in_tracers))
        if made.effects or any(isinstance(each, jax.core.Tracer) for each in operands):
            return leaf
        with jax.ensure_compile_time_eval():
            results = made.primitive.bind(
                *operands, **made.primitive.get_bind_params(made.params)
            )
        return jax.tree.leaves(results)[made.outvars.index(tracer.val)]
    except AttributeError:  # an argument has no parent, and other tracers no such fields
        return leaf


def _snapshot(leaf: Any) -> Any:
    if not isinstance(leaf, jax.Array | np.ndarray):
        return leaf
    copy = np.array(leaf)
    copy.flags.writeable = False
    return copy


register_static(Constant, lambda constant: [constant.cone], lambda parts: Constant(*parts))
