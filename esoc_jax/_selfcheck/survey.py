"""Checks and times every implementation, and says what was left out and why."""

import platform
import sys
import warnings
from collections.abc import Iterator

import jax

from .._backends import pallas
from .._dispatch import choice
from .timing import device_name
from .trial import try_out

_WIDTHS = ((1, 2), (5, 4), (8, 8), (70, 30), (256, 64), (4099, 1001))
_NUMBERS, _INTERPRETED_NUMBERS = 1 << 24, 1 << 16
# An accelerator's batch must be well past its cache, which holds 50 MB on an H100. It
# repeats fewer rows, as checking them in NumPy would take far longer than all else.
_CHECKED_ON_ACCELERATORS, _COPIES = 1 << 21, 32


def left_out() -> Iterator[str]:
    for name, reason in choice.unavailable().items():
        yield f'"{name}" cannot run here: {reason}'
    if jax.default_backend() == "tpu":
        yield '"pallas" is not the default on a TPU, where it has not been measured.'
    elif obstacle := choice.why_not_fused():
        yield f"The fused GPU kernel is not the default: {obstacle}"
    else:
        yield (
            f'The default is "xla" in float64, and for p or q past {pallas.MAX_WIDTH:,}: '
            "the fused kernel keeps whole rows in 32-bit registers."
        )


def _size(name: str | None) -> tuple[int, int]:
    """The numbers that are checked, and how many copies of them are timed."""
    if jax.default_backend() != "cpu":
        return _CHECKED_ON_ACCELERATORS, _COPIES
    return _INTERPRETED_NUMBERS if name == "pallas" else _NUMBERS, 1


def _row(name: str | None, p: int, q: int, backward: bool) -> tuple[str, bool]:
    """Progress goes to stderr, so that stdout is the report alone."""
    numbers, copies = _size(name)
    n, asked = numbers // (p + q), name or "the default"
    if name == "pallas" and jax.default_backend() == "cpu":
        asked += " (interpreted)"
    label = f"{asked} | {n * copies}, {p}, {q} | {'value and VJP' if backward else 'value'}"
    print(label, file=sys.stderr, flush=True)
    try:
        trial = try_out(n, p, q, name, backward, copies)
    except Exception as error:  # a report wants every failure, not just the first
        return f"| {label} | | | | {' '.join(repr(error).split())[:300]} |", False
    verdict = "ok" if trial.passed else "WRONG"
    cells = f"{trial.ran} | {trial.ratio:.2f} | {trial.worst:.1f} | {verdict}"
    return f"| {label} | {cells} |", trial.passed


def survey() -> bool:
    with warnings.catch_warnings(record=True) as fallbacks:
        warnings.filterwarnings("always", "esoc-jax is using")
        rows = [
            _row(name, p, q, backward)
            for name in (None, *choice.implementations())
            for p, q in _WIDTHS
            for backward in (False, True)
        ]
    host = device_name(), platform.system(), f"Python {platform.python_version()}"
    print(*host, f"JAX {jax.__version__}", "float32\n", sep=", ")
    print("| asked for | n, p, q | work | ran | time / copy | error, eps | verdict |")
    print("|---" * 7 + "|", *(line for line, _ in rows), "", sep="\n")
    for note in dict.fromkeys([*left_out(), *(str(each.message) for each in fallbacks)]):
        print("-", " ".join(note.split()))
    return all(passed for _, passed in rows)
