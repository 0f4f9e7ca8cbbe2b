"""Timing against a copy, for the main job and the benchmarks."""

import ctypes
import platform
import re
import time
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from typing import TypeVar

import jax
from jax import Array

Name = TypeVar("Name", bound=Hashable)
Result = TypeVar("Result")
_CALLS_IN_A_ROW = 30
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8  # from glibc's malloc.h


def make_copies_fair() -> bool:
    """Has malloc reuse its memory. Returns whether it could.

    Otherwise most of a copy's time is page faults. Call this before JAX starts its threads.
    """
    if platform.libc_ver()[0] != "glibc":
        return False
    settings = {_M_MMAP_MAX: 0, _M_TRIM_THRESHOLD: -1, _M_ARENA_MAX: 1}
    return all([ctypes.CDLL(None).mallopt(*setting) for setting in settings.items()])


def copy(*arrays: Array) -> tuple[Array, ...]:
    """Reads and writes each number once, which no projection can do without."""
    return tuple(a * 1.5 for a in arrays)


def timed(function: Callable[[], Result]) -> tuple[Result, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def _in_a_row(function: Callable[[], object], calls: int) -> float:
    """The time of each call, when only the last is waited for."""

    def all_of_them() -> object:
        for _ in range(calls - 1):
            function()
        return function()

    return timed(all_of_them)[1] / calls


def best_times(
    rivals: Mapping[Name, Callable[[], object]], seconds: float = 1.0, least: int = 3
) -> dict[Name, float]:
    """Rivals take turns: at least `least` rounds, and more until `seconds` have passed.

    On an accelerator a turn is many calls in a row, as waiting for one would time the wait.
    """
    calls = 1 if jax.default_backend() == "cpu" else _CALLS_IN_A_ROW
    best = dict.fromkeys(rivals, float("inf"))
    deadline, rounds = time.perf_counter() + seconds, 0
    while rounds < least or time.perf_counter() < deadline:
        for name, rival in rivals.items():
            best[name] = min(best[name], _in_a_row(rival, calls))
        rounds += 1
    return best


def device_name() -> str:
    device, cpuinfo = jax.devices()[0], Path("/proc/cpuinfo")
    if device.platform != "cpu":
        return device.device_kind
    found = re.search(
        r"model name\s*: (.*)", cpuinfo.read_text() if cpuinfo.exists() else ""
    )
    return found[1] if found else platform.processor() or platform.machine()
