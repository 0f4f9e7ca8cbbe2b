"""A user's own `project`, whether in a new cone or in a subclass of one of the library's.

All else about such a cone comes from that method. While it runs, `super()` and the
cone's other methods mean the library's cone, so that it can build on them.
"""

import functools
import inspect
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

import jax.numpy as jnp
from jax.typing import ArrayLike

from .._arguments.alignment import align, whole_rows
from .._arguments.axes import from_last, to_last
from .._arguments.scales import as_weights, attach_weights
from .._base.shapes import Packed

T = TypeVar("T")
_running: ContextVar[tuple[type, ...]] = ContextVar("running", default=())


def is_from_library(cls: type) -> bool:
    return cls.__module__.startswith(f"{__package__}.")


def no_weighted_projection(cone: object) -> TypeError:
    return TypeError(
        f"weights were given, but {type(cone).__name__} has no weighted projection. Leave "
        "them out. A cone of your own can offer one as project(self, s, weights=None)."
    )


def over_leading_axes(project: Callable[..., Packed]) -> Callable[..., Packed]:
    @functools.wraps(project)
    def batched(
        self: Any, s: ArrayLike, *, axis: int = -1, weights: ArrayLike | None = None
    ) -> Packed:
        s, axis = self._checked(s, axis)
        if weights is None:
            arrays = [whole_rows(to_last(s, axis))]
        elif "weights" in inspect.signature(project).parameters:
            *arrays, axis = attach_weights(s, as_weights(weights, s.dtype), axis)
            arrays = align(arrays)
        else:
            raise no_weighted_projection(self)

        def one(s: Packed, *weights: Packed) -> Packed:
            return project(self, s, weights=weights[0]) if weights else project(self, s)

        signature = f"{','.join(['(n)'] * len(arrays))}->(n)"
        token = _running.set((*_running.get(), type(self)))
        try:
            return from_last(jnp.vectorize(one, signature=signature)(*arrays), axis)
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
