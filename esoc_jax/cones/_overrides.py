"""A user's own `project`, whether in a new cone or in a subclass of one of the library's.

All else about such a cone comes from that method. While it runs, `super()` and the
cone's other methods mean the library's cone, so that it can build on them.
"""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

import jax.numpy as jnp
from jax.typing import ArrayLike

from .._arguments.alignment import whole_rows
from .._arguments.axes import from_last, to_last
from .._base.shapes import Packed

T = TypeVar("T")
_running: ContextVar[tuple[type, ...]] = ContextVar("running", default=())


def is_from_library(cls: type) -> bool:
    return cls.__module__.startswith(f"{__package__}.")


def over_leading_axes(project: Callable[[Any, Packed], Packed]) -> Callable[..., Packed]:
    @functools.wraps(project)
    def batched(self: Any, s: ArrayLike, *, axis: int = -1) -> Packed:
        s, axis = self._checked(s, axis)
        vectors = whole_rows(to_last(s, axis))
        one = functools.partial(project, self)
        token = _running.set((*_running.get(), type(self)))
        try:
            return from_last(jnp.vectorize(one, signature="(n)->(n)")(vectors), axis)
        finally:
            _running.reset(token)

    batched.takes_batches = True  # type: ignore[attr-defined]
    return batched


def as_seen_here(cone: T) -> T:
    """The cone; or inside its own `project`, the library's cone that it derives from."""
    if type(cone) not in _running.get():
        return cone
    base = next(filter(is_from_library, type(cone).__mro__))
    plain: T = object.__new__(base)
    vars(plain).update(vars(cone))
    return plain
