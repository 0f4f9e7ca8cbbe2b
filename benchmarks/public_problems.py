"""Solves public problems with the default settings. Fails if one is not solved.

    python benchmarks/public_problems.py FOLDER ...

Files `*.mat` are Maros-Meszaros problems, checked against Clarabel with their huge bounds
dropped and kept. Files `*.npz` are frictional contact problems, solved under two laws.
"""

import argparse
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
from _public_sets import clarabel_on, coulombs_law, friction, maros_meszaros, relaxed_law

from esoc_jax._selfcheck.timing import timed
from esoc_jax.solvers import Status, solve_complementarity, solve_conic


def report(name: str, solve: partial, error: partial, bound: float) -> bool:
    solution, seconds = timed(solve)
    status, missed = Status(int(solution.status)).name, float(error(solution))
    print(
        f"{name:32} {status:12} {solution.steps:5} steps {seconds:5.1f} s",
        f" error {missed:.1e}",
        flush=True,
    )
    return status == "SOLVED" and missed <= bound


def run(path: Path) -> list[bool]:
    passed = []
    if path.suffix == ".mat":
        optimum = clarabel_on(path)().obj_val + maros_meszaros(path, False)[2]
        for keep in (False, True):
            problem, _, constant = maros_meszaros(path, keep)
            error = partial(
                lambda k, s: abs(s.objective + k - optimum) / max(abs(optimum), 1), constant
            )
            name = f"{path.stem}, bounds {'kept' if keep else 'dropped'}"
            passed.append(report(name, partial(solve_conic, *problem), error, 1e-5))
        return passed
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
    paths = [
        path for folder in parser.parse_args().folders for path in sorted(folder.iterdir())
    ]
    jax.config.update("jax_enable_x64", True)
    passed = [
        each for path in paths if path.suffix in (".mat", ".npz") for each in run(path)
    ]
    print(f"{sum(passed)} of {len(passed)} solved. The times include compiling.")
    sys.exit(not passed or not all(passed))


if __name__ == "__main__":
    main()
