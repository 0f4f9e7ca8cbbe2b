"""A base class for pytrees that compare and print by their attributes."""

import sys
from contextlib import suppress
from functools import cache
from types import ModuleType
from typing import Any, Self

import jax
import numpy as np

from .._stored import register_for_export, register_static


def _holds_arrays(value: object) -> bool:
    leaves = jax.tree.leaves(value, is_leaf=lambda each: isinstance(each, Value))
    return any(isinstance(leaf, (jax.Array, np.ndarray, Value)) for leaf in leaves)


def _equal_leaves(a: Any, b: Any) -> bool:
    if isinstance(a, jax.core.Tracer) or isinstance(b, jax.core.Tracer):
        return a is b
    return np.array_equal(a, b)


def as_written(value: object) -> str:
    return repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)


def _to_plain(aux: Any) -> Any:
    names, static, structure = aux
    return names, structure.unflatten(static)


def _from_plain(plain: Any) -> Any:
    static, structure = jax.tree.flatten(plain[1])
    return plain[0], tuple(static), structure


@cache
def _register_with_flax(cls: type, serialization: ModuleType) -> None:
    def stored(value: Any) -> dict[str, Any]:
        return serialization.to_state_dict(jax.tree.leaves(value))

    def restored(value: Any, state: dict[str, Any]) -> Any:
        leaves, structure = jax.tree.flatten(value)
        return jax.tree.unflatten(structure, serialization.from_state_dict(leaves, state))

    with suppress(ValueError):  # the user has registered a way of their own
        serialization.register_serialization_state(cls, stored, restored)


def _tell_flax(cls: type) -> None:
    """Flax keeps a registry of its own, and may be imported at any time, or never."""
    if serialization := sys.modules.get("flax.serialization"):
        _register_with_flax(cls, serialization)


class Value:
    """Attributes that hold arrays or other values are children. The rest is static."""

    # A class may name its children. An instance that JAX rebuilds always does, since
    # JAX may fill it with placeholders.
    _children: tuple[str, ...] | None = None

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)
        register_for_export(cls, _to_plain, _from_plain)
        register_static(
            cls, lambda value: [value._attributes(), value._children], cls._rebuilt
        )

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        _tell_flax(cls)
        return super().__new__(cls)

    def _attributes(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_children"}

    def _held_values(self) -> list[Any]:
        """The other values that this one holds."""
        leaves = jax.tree.leaves(self._flatten()[0], lambda each: isinstance(each, Value))
        return [leaf for leaf in leaves if isinstance(leaf, Value)]

    @classmethod
    def _rebuilt(cls, parts: list[Any]) -> Any:
        value = object.__new__(cls)
        vars(value).update(parts[0], _children=parts[1])
        return value

    def _flatten(self) -> tuple[list[Any], Any]:
        _tell_flax(type(self))
        attributes, names = self._attributes(), self._children
        if names is None:
            names = tuple(sorted(k for k, v in attributes.items() if _holds_arrays(v)))
        children = [attributes.pop(name) for name in names]
        static, structure = jax.tree.flatten(attributes)
        return children, (names, tuple(static), structure)

    @classmethod
    def _unflatten(cls, aux: Any, children: Any) -> Any:
        names, static, structure = aux
        value = object.__new__(cls)
        vars(value).update(zip(names, children, strict=True), _children=names)
        vars(value).update(structure.unflatten(static))
        return value

    def __eq__(self, other: object) -> bool:
        if type(self) is not type(other):
            return NotImplemented
        mine: Any = jax.tree.flatten(self)
        theirs: Any = jax.tree.flatten(other)
        return mine[1] == theirs[1] and all(map(_equal_leaves, mine[0], theirs[0]))

    def __hash__(self) -> int:
        return hash((type(self), self._flatten()[1]))

    def __repr__(self) -> str:
        fields = (f"{k}={as_written(v)}" for k, v in self._attributes().items())
        return f"{type(self).__name__}({', '.join(fields)})"
