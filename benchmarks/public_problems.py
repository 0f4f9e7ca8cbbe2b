"""Solves public problems with the default settings. Fails if one is not decided rightly.

    python benchmarks/public_problems.py FOLDER ...

Files `*.mat` are Maros-Meszaros problems, checked against Clarabel. Files `*.mps.gz` are
Netlib's, checked against HiGHS. Both are solved with their huge bounds dropped and kept.
Files `*.npz` are frictional contact problems, solved under two laws.
"""

import argparse
import sys
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from _public_sets import Ranged, coulombs_law, friction, ranged_problems, relaxed_law

from esoc_jax._selfcheck.timing import timed
from esoc_jax.solvers import Status, solve_complementarity, solve_conic


def report(
    name: str,
    solve: partial,
    error: partial,
    bound: float,
    expected: Status = Status.SOLVED,
) -> bool:
    solution, seconds = timed(solve)
    status, missed = Status(int(solution.status)).name, float(error(solution))
    print(
        f"{name:32} {status:12} {solution.steps:5} steps {seconds:5.1f} s",
        f" error {missed:.1e}",
        flush=True,
    )
    return status == expected.name and missed <= bound


def run_ranged(name: str, problem: Ranged, expected: Status, optimum: float) -> list[bool]:
    def error(solution: Any) -> float:
        miss = abs(solution.objective + problem.constant - optimum) / max(abs(optimum), 1)
        return miss if expected == Status.SOLVED else 0

    return [
        report(
            f"{name}, bounds {'kept' if keep else 'dropped'}",
            partial(solve_conic, *problem.conic(keep_huge_bounds=keep)),
            partial(error),
            1e-5,
            expected,
        )
        for keep in (False, True)
    ]


def run_friction(path: Path) -> list[bool]:
    passed = []
    cone, args = friction(path)
    for law in (relaxed_law, coulombs_law):
        error = partial(
            lambda F, s: (
                np.linalg.norm(s.x - cone.project(s.x - F(s.x, args)))
                / np.linalg.norm(args[1])
            ),
            law,
        )
        solve = partial(solve_complementarity, law, cone, np.zeros(cone.dim), args)
        passed.append(report(f"{path.stem}, {law.__name__}", solve, error, 1e-8))
    return passed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    folders = parser.parse_args().folders
    jax.config.update("jax_enable_x64", True)
    passed = [a for each in ranged_problems(folders) for a in run_ranged(*each)]
    passed += [
        a
        for each in folders
        for path in sorted(each.rglob("*.npz"))
        for a in run_friction(path)
    ]
    print(f"{sum(passed)} of {len(passed)} are right. The times include compiling.")
    sys.exit(not passed or not all(passed))


if __name__ == "__main__":
    main()
