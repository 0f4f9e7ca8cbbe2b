"""Lets `jax.export` serialize programs that take or return the library's pytrees.

Static data is written as JSON, so that reading an export runs none of its code.
"""

import itertools
import json
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

Class = TypeVar("Class", bound=type)

# By name: a type, how to take it apart into a list, and how to put it together again.
_STATIC: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "tuple": (tuple, list, tuple),
    "list": (list, list, list),
    "dict": (dict, dict.items, dict),
    "array": (
        np.ndarray,
        lambda a: [a.tolist(), a.dtype.name],
        lambda parts: np.array(*parts),
    ),
}
_names: set[str] = set()


def register_static(
    kind: type,
    take_apart: Callable[[Any], Any],
    put_together: Callable[[Any], Any],
    name: str | None = None,
) -> None:
    _STATIC[name or f"{kind.__module__}.{kind.__qualname__}"] = (
        kind,
        take_apart,
        put_together,
    )


def _encode(value: object) -> object:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    for name, (kind, take_apart, _) in _STATIC.items():
        if type(value) is kind:
            return [name, *map(_encode, take_apart(value))]
    raise TypeError(
        f"A cone holds a {type(value).__name__}, which cannot be serialized. "
        "Keep to arrays, "
        "numbers, strings and tuples, or close over the cone instead of passing it."
    )


def _decode(value: object) -> Any:
    if not isinstance(value, list):
        return value
    return _STATIC[value[0]][2](list(map(_decode, value[1:])))


def register_for_export(
    cls: Class,
    to_plain: Callable[[Any], Any] = lambda static: static,
    from_plain: Callable[[Any], Any] = lambda static: static,
) -> Class:
    """Registers a pytree. The functions translate static data that is not plain."""
    # A class may be defined again, as in a notebook.
    names = (f"{cls.__module__}.{cls.__qualname__}{'+' * i}" for i in itertools.count())
    _names.add(name := next(name for name in names if name not in _names))
    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=name,
        serialize_auxdata=lambda static: json.dumps(_encode(to_plain(static))).encode(),
        deserialize_auxdata=lambda data: from_plain(_decode(json.loads(bytes(data)))),
    )
    return cls
