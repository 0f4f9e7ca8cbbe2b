"""Projected versions of Optax's optimizers."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ._extras import importing_extra
from ._numerics import widen
from .cones import Cone

with importing_extra("optax"):
    import optax

__all__ = ["keep_params_in"]


def keep_params_in(cone: Any) -> optax.GradientTransformation:
    """Changes updates so that the updated parameters lie in a cone. Chain it last.

    The update is the projected parameters less the old ones, so applying it rounds once
    more: the result is within an ulp of the old parameters from the cone.

    Args:
        cone: One cone for every array, or a pytree of cones that is a prefix of the
            parameters. `None` leaves a part free, and so does a key that a dict omits.
            A dict may also name attributes, or list indices, of a Flax or Equinox
            model. A cone acts on the last axis.

    Returns:
        A transformation with no state. Its `update` needs `params`.

    Examples:
        >>> import optax
        >>> from esoc_jax.optax import keep_params_in
        >>> keep = keep_params_in({"s": cones.SecondOrder(2)})
        >>> optimizer = optax.chain(optax.sgd(1.0), keep)
        >>> params = {"s": jnp.array([1.0, 0.0]), "bias": jnp.array(0.0)}
        >>> grads = {"s": jnp.array([1.0, -4.0]), "bias": jnp.array(1.0)}
        >>> updates, _ = optimizer.update(grads, optimizer.init(params), params)
        >>> print(*optax.apply_updates(params, updates).values())
        -1.0 [2. 2.]
    """
    cones = {}
    for path, leaf in jax.tree.leaves_with_path(cone, lambda each: isinstance(each, Cone)):
        if not isinstance(leaf, Cone):
            raise TypeError(
                f"cone{jax.tree_util.keystr(path)} is a {type(leaf).__name__}. Pass a cone "
                "from esoc_jax.cones there, or None to leave it free."
            )
        cones[_names(path)] = leaf

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        if params is None:
            raise ValueError(
                "params is None, but keep_params_in must see the parameters. Call "
                "optimizer.update(grads, state, params)."
            )
        values = {_names(path): a for path, a in jax.tree.leaves_with_path(params)}
        for prefix in cones:
            if not any(names[: len(prefix)] == prefix for names in values):
                raise ValueError(
                    f"cone has an entry at {'/'.join(prefix)}, where params has no array. "
                    f"Use one of {['/'.join(names) for names in values]}, or a prefix."
                )

        def project(path: Any, change: Array) -> Array:
            names = _names(path)
            prefixes = (names[:length] for length in range(len(names) + 1))
            prefix = next((each for each in prefixes if each in cones), None)
            if prefix is None:
                return change
            return _projected_change(cones[prefix], values[names], change, names)

        return jax.tree.map_with_path(project, updates), state

    return optax.GradientTransformation(lambda params: optax.EmptyState(), update)


def _names(path: Any) -> tuple[str, ...]:
    """A path in which keys, attributes and indices are all alike."""
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in path)


def _projected_change(cone: Cone, old: Array, change: Array, names: Any) -> Array:
    if jnp.shape(old)[-1:] != (cone.dim,):
        raise ValueError(
            f"{'/'.join(('params', *names))} has shape {jnp.shape(old)}, but "
            f"its cone has dim {cone.dim}. A cone acts on the last axis; to constrain only "
            "some parameters, pass a pytree of cones."
        )
    start = widen(jnp.asarray(old))
    return (cone.project(start + change.astype(start.dtype)) - start).astype(change.dtype)
