"""A user's own `project`, whether in a new cone or in a subclass of one of the library's.

All else about such a cone comes from that method. While it runs, `super()` and the
cone's other methods mean the library's cone, so that it can build on them.
"""

import functools
import inspect
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._arguments.alignment import align
from .._arguments.axes import from_last
from .._arguments.options import read_options
from .._base.shapes import Packed

T = TypeVar("T")
_running: ContextVar[tuple[type, ...]] = ContextVar("running", default=())


def is_from_library(cls: type) -> bool:
    return cls.__module__.startswith(f"{__package__}.")


def not_offered(cone: object, option: str) -> TypeError:
    kind = {"weights": "weighted", "smoothing": "smoothed"}[option]
    return TypeError(
        f"{type(cone).__name__} has no {kind} projection. Leave out {option}. A cone of "
        f"your own can offer one as project(self, s, {option}=None)."
    )


def over_leading_axes(project: Callable[..., Packed]) -> Callable[..., Packed]:
    @functools.wraps(project)
    def batched(
        self: Any,
        s: ArrayLike,
        *,
        axis: int = -1,
        weights: ArrayLike | None = None,
        smoothing: ArrayLike | None = None,
    ) -> Packed:
        s, axis = self._checked(s, axis)
        options = read_options(s.dtype, weights=weights, smoothing=smoothing)
        for name in options:
            if name not in inspect.signature(project).parameters:
                raise not_offered(self, name)
        at, axis = self._with_options(s, options, axis)
        leaves, structure = jax.tree.flatten(align(at))

        def one(*leaves: Array) -> Packed:
            row = jax.tree.unflatten(structure, leaves)
            if row.smoothing is not None:
                row = row._replace(smoothing=row.smoothing[0])
            return project(self, *row.point, **row.options)

        cores = ["(k)" if name == "smoothing" else "(n)" for name in ["s", *at.options]]
        signature = f"{','.join(cores)}->(n)"
        token = _running.set((*_running.get(), type(self)))
        try:
            return from_last(jnp.vectorize(one, signature=signature)(*leaves), axis)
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
