"""Each benchmark imports this first. It puts the tests' problems on the path.

With `ESOC_TINY=1` a benchmark runs its first case, at a tiny size, and times nothing twice.
"""

import itertools
import os
import sys
from collections.abc import Callable, Hashable, Iterable, Mapping
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
Name = TypeVar("Name", bound=Hashable)
IS_TINY = bool(os.environ.get("ESOC_TINY"))
sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))


def size(usual: T, tiny: T) -> T:
    return tiny if IS_TINY else usual


def cases(every: Iterable[T]) -> Iterable[T]:
    return itertools.islice(every, size(None, 1))


def best_times(
    rivals: Mapping[Name, Callable[[], object]], seconds: float = 1.0, least: int = 3
) -> dict[Name, float]:
    from esoc_jax._selfcheck import timing  # `tpu_compiler.py` must import JAX late

    return timing.best_times(rivals, size(seconds, 0), size(least, 1))
