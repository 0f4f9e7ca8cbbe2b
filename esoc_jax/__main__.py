"""Projects a million pairs, checks the optimality conditions, and prints the speed."""

import argparse
import sys
from collections.abc import Sequence

from ._selfcheck.survey import survey
from ._selfcheck.timing import device_name, make_copies_fair
from ._selfcheck.trial import try_out

_PAIRS, _P, _Q = 1_000_000, 8, 8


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


def main(arguments: Sequence[str] = ()) -> int:
    parser = argparse.ArgumentParser("python -m esoc_jax", description=__doc__)
    parser.add_argument(
        "--all",
        action="store_true",
        help="check and time every implementation, forward and backward, and print a table",
    )
    job = survey if parser.parse_args(arguments).all else _main_job
    return 0 if job() else 1


if __name__ == "__main__":
    if not make_copies_fair():
        print(
            "With this allocator a copy may pay for page faults, which flatters the ratios."
        )
    sys.exit(main(sys.argv[1:]))
