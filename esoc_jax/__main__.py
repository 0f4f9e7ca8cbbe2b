"""Projects a million pairs, checks the optimality conditions, and prints the speed."""

import argparse
import platform
import sys
from collections.abc import Sequence

import jax

from . import implementations
from ._selfcheck.timing import device_name, make_copies_fair
from ._selfcheck.trial import Trial, try_out

_PAIRS, _P, _Q = 1_000_000, 8, 8
_WIDTHS = ((1, 2), (5, 4), (8, 8), (70, 30), (256, 64), (4099, 1001))
_NUMBERS, _INTERPRETED_NUMBERS = 1 << 24, 1 << 16


def _main_job() -> bool:
    trial = try_out(_PAIRS, _P, _Q, None, backward=False)
    print(f"{_PAIRS:,} pairs with p = {_P}, q = {_Q}, in float32")
    print(f"device: {device_name()}, implementation: {trial.ran}")
    print(f"{_PAIRS / trial.seconds / 1e6:.0f} million pairs a second,", end=" ")
    print(f"{trial.ratio:.2f} times the time of a copy")
    for name, error in trial.errors.items():
        print(f"{name}: within {error:.1f} eps |w|")
    if trial.passed:
        print("The optimality conditions hold.")
    else:
        print(f"FAILED: each must be within {trial.tolerance}.", file=sys.stderr)
    return trial.passed


def _cells(trial: Trial) -> str:
    verdict = "ok" if trial.passed else "WRONG"
    return f"{trial.ran} | {trial.ratio:.2f} | {trial.worst:.1f} | {verdict}"


def _survey() -> bool:
    """Progress goes to stderr, so that stdout is the report alone."""
    cases = [
        (name, widths, backward)
        for name in implementations()
        for widths in _WIDTHS
        for backward in (False, True)
    ]
    lines, passed = [], True
    for i, (name, (p, q), backward) in enumerate(cases, 1):
        is_interpreted = name == "pallas" and jax.default_backend() == "cpu"
        n = (_INTERPRETED_NUMBERS if is_interpreted else _NUMBERS) // (p + q)
        asked = f"{name} (interpreted)" if is_interpreted else name
        label = f"{asked} | {n}, {p}, {q} | {'value and VJP' if backward else 'value'}"
        print(f"[{i}/{len(cases)}] {label}", file=sys.stderr, flush=True)
        try:
            trial = try_out(n, p, q, name, backward)
            passed, cells = passed and trial.passed, _cells(trial)
        except Exception as error:  # a report wants every failure, not just the first
            passed, cells = False, f"| | | {' '.join(repr(error).split())[:300]}"
        lines.append(f"| {label} | {cells} |")

    print(
        f"{device_name()}, {platform.system()}, Python {platform.python_version()},",
        end=" ",
    )
    print(f"JAX {jax.__version__}, float32\n")
    print("| asked for | n, p, q | work | ran | time / copy | error, eps | verdict |")
    print("|---" * 7 + "|", *lines, sep="\n")
    return passed


def main(arguments: Sequence[str] = ()) -> int:
    parser = argparse.ArgumentParser("python -m esoc_jax", description=__doc__)
    parser.add_argument(
        "--all",
        action="store_true",
        help="check and time every implementation, forward and backward, and print a table",
    )
    job = _survey if parser.parse_args(arguments).all else _main_job
    return 0 if job() else 1


if __name__ == "__main__":
    if not make_copies_fair():
        print(
            "With this allocator a copy may pay for page faults, which flatters the ratios."
        )
    sys.exit(main(sys.argv[1:]))
