"""Timing that noise disturbs least: rivals take turns, and the best time counts."""

import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def compiled(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The program bound to its arguments, and the seconds to trace and compile it."""
    arguments = jax.device_put(arguments)
    program, seconds = timed(lambda: jax.jit(function).lower(*arguments).compile())
    return partial(program, *arguments), seconds


def best_times(
    rivals: Mapping[str, Callable[[], Any]], seconds: float = 1.0, least: int = 3
) -> dict[str, float]:
    """Runs at least `least` rounds, and more until `seconds` have passed."""
    best = dict.fromkeys(rivals, float("inf"))
    deadline, rounds = time.perf_counter() + seconds, 0
    while rounds < least or time.perf_counter() < deadline:
        for name, rival in rivals.items():
            best[name] = min(best[name], timed(rival)[1])
        rounds += 1
    return best
