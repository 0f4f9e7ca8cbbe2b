"""Compiles a program apart from running it, so that each can be timed."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from esoc_jax._selfcheck.timing import timed


def compiled(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The program bound to its arguments, and the seconds to trace and compile it."""
    arguments = jax.device_put(arguments)
    program, seconds = timed(lambda: jax.jit(function).lower(*arguments).compile())
    return partial(program, *arguments), seconds
