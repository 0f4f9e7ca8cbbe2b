"""Times sparse public problems beside Clarabel alone, and checks their gradients.

    python benchmarks/sparse_problems.py FOLDER ...

Clarabel runs at its defaults, on matrices in its own format. The slope is a derivative of
Px in c, or of an LP's optimum, from the gradient. A central difference should agree,
unless there is a kink, as an LP often has.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
from _public_sets import Ranged, ranged_problems
from _setup import best_times

from esoc_jax._selfcheck.timing import timed
from esoc_jax.solvers import Status, solve_conic

STEP = 1e-6


def compare(name: str, problem: Ranged, expected: Status, optimum: float) -> bool:
    P, c, A, b, cone = problem.conic()
    weights, direction = np.random.default_rng(0).standard_normal((2, len(c)))
    if P is not None:
        weights, direction = weights @ P, direction @ P  # x itself may not be unique

    def measure(solution: Any) -> Any:
        return solution.objective if P is None else solution.x @ weights

    solve = jax.jit(lambda c: solve_conic(P, c, A, b, cone))
    gradient = jax.jit(jax.grad(lambda c: measure(solve(c))))
    rivals = {
        "esoc": lambda: solve(c),
        "gradient": lambda: gradient(c),
        "peer": problem.clarabel(),
    }
    solution, first = timed(rivals["esoc"])
    slope, times = gradient(c) @ direction, best_times(rivals, least=2)
    ends = [measure(solve(c + sign * STEP * direction)) for sign in (1, -1)]
    error = abs(solution.objective + problem.constant - optimum) / max(abs(optimum), 1)
    status = Status(int(solution.status)).name
    print(
        f"{name:10} {len(c):6} {status:8} {error:6.0e} {first:7.1f}",
        *(f"{1e3 * times[each]:9.0f}" for each in ("esoc", "gradient", "peer")),
        f"{times['esoc'] / times['peer']:6.1f} {slope:12.5g}",
        f"{(ends[0] - ends[1]) / (2 * STEP):12.5g}",
        flush=True,
    )
    return bool(solution.status == expected and not error > 1e-5 and np.isfinite(slope))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    jax.config.update("jax_enable_x64", True)
    print(
        "problem         n status    error first s        ms  gradient  Clarabel  ratio"
        "        slope   difference"
    )
    passed = [compare(*each) for each in ranged_problems(parser.parse_args().folders)]
    sys.exit(not passed or not all(passed))
