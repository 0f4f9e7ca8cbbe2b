"""Which cone acts on which parameters."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._arguments.arrays import as_real_array, is_traced
from .._arguments.axes import from_the_end
from .._base.extras import importing_extra
from ..cones import Cone

with importing_extra("optax"):
    import optax


class Placement:
    """`caller` is the function that the user called, for messages."""

    def __init__(self, cone: Any, axis: int, caller: str) -> None:
        self.axis, self.caller, self.cones = axis, caller, {}
        for path, leaf in jax.tree.leaves_with_path(
            cone, lambda each: isinstance(each, Cone)
        ):
            if not isinstance(leaf, Cone):
                raise TypeError(
                    f"cone{jax.tree_util.keystr(path)} is a {type(leaf).__name__}. Pass a "
                    "cone from esoc_jax.cones there, or None to leave it free."
                )
            self.cones[_names(path)] = leaf

    def map(
        self, function: Callable[..., Array], params: Any, updates: Any, *others: Any
    ) -> Any:
        """Replaces constrained updates by `function(cone, axis, param, update, ...)`."""
        values = self._by_name(params)

        def changed(path: jax.tree_util.KeyPath, change: Array, *rest: Array) -> Array:
            names = _names(path)
            prefix = next((each for each in _prefixes(names) if each in self.cones), None)
            if prefix is None:
                return change
            cone, name = self.cones[prefix], "/".join(("params", *names))
            old, change = (
                as_real_array(values[names], name),
                as_real_array(change, "updates"),
            )
            if old.ndim <= 1:
                axes = [-1]
            elif is_traced(self.axis):
                axes = list(range(-old.ndim, 0))
            else:
                axes = [from_the_end(self.axis, {name: old.shape})]
            fitting = [axis for axis in axes if old.ndim and old.shape[axis] == cone.dim]
            if not fitting:
                raise ValueError(
                    f"{name} has shape {old.shape}, but its cone has dim {cone.dim}. A "
                    "cone acts on the last axis, or on `axis`; to constrain only some "
                    "parameters, pass a pytree of cones."
                )
            along = {a: partial(function, cone, a, old, change, *rest) for a in fitting}
            return (
                along[axes[0]]() if len(axes) == 1 else _picked(self.axis, old.ndim, along)
            )

        return jax.tree.map_with_path(changed, updates, *others)

    def _by_name(self, params: Any) -> dict[tuple[str, ...], Any]:
        if params is None:
            raise ValueError(
                f"params is None, but {self.caller} must see the parameters. Call "
                "optimizer.update(grads, state, params)."
            )
        values = {
            _names(path): a for path, a in jax.tree.leaves_with_path(params, _is_hidden)
        }
        for prefix in self.cones:
            is_hidden = any(_is_hidden(values.get(each, 0)) for each in _prefixes(prefix))
            if not is_hidden and not any(prefix in _prefixes(names) for names in values):
                raise ValueError(
                    f"cone has an entry at {'/'.join(prefix)}, where params has no array. "
                    f"Use one of {['/'.join(names) for names in values]}, or a prefix."
                )
        return values


def _picked(axis: Any, rank: int, along: Mapping[int, Callable[[], Array]]) -> Array:
    """`inject_hyperparams` traces every number. An axis that does not fit gives NaN."""
    matches = jnp.array([(axis == each) | (axis == each + rank) for each in along])
    result = jax.lax.switch(jnp.argmax(matches), list(along.values()))
    return jnp.where(matches.any(), result, jnp.nan)


def _names(path: jax.tree_util.KeyPath) -> tuple[str, ...]:
    """A path in which keys, attributes and indices are all alike."""
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in path)


def _prefixes(names: tuple[str, ...]) -> list[tuple[str, ...]]:
    return [names[:length] for length in range(len(names) + 1)]


def _is_hidden(leaf: object) -> bool:
    return leaf is None or isinstance(leaf, optax.MaskedNode)
