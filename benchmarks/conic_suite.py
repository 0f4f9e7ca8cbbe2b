"""Runs 200 seeded conic problems beside Clarabel, and the complementarity problems.

    python benchmarks/conic_suite.py

Each problem's status and optimum are known by construction. Fails on a wrong status, or if
the default on a CPU or a GPU leaves one undecided. float32 data is solved in float64, as on
CPU and GPU, and once in float32 throughout, as on TPU.
"""

import sys
import warnings
from contextlib import nullcontext
from functools import partial

import jax
import numpy as np
from _setup import cases, size
from problems.algebras import in_jax
from problems.complementarity import affine, monotone_problem
from problems.conic import (
    KINDS,
    Problem,
    seeded_problem,
    solve_with_clarabel,
    without_float64,
)

from esoc_jax._selfcheck.timing import timed
from esoc_jax.solvers import Status, solve_complementarity, solve_conic

# A method and the data's dtype, or Clarabel by itself.
SOLVERS = (
    "interior_point float64",
    "interior_point float32",
    "interior_point in JAX float64",
    "interior_point in JAX float32",
    "interior_point as on TPU float32",
    "newton float64",
    "clarabel float64",
    "splitting float64",
    "Clarabel",
)
CLARABEL_STATUS = {
    "optimal": Status.SOLVED,
    "infeasible": Status.INFEASIBLE,
    "unbounded": Status.UNBOUNDED,
}


def attempt(solver: str, problem: Problem) -> tuple[int, float, float]:
    """The status, the objective and the seconds, compilation apart."""
    if solver == "Clarabel":
        (status, value), seconds = timed(partial(solve_with_clarabel, problem))
        return CLARABEL_STATUS.get(status, Status.OUT_OF_STEPS), value, seconds
    P, c, A, b, cone = problem.arguments(solver.split()[-1])
    solve = partial(solve_conic, P, c, A, b, cone, method=solver.split()[0])
    solve().x.block_until_ready()
    solution, seconds = timed(solve)
    return int(solution.status), float(solution.objective), seconds


def run_conic() -> bool:
    problems = [seeded_problem(seed) for seed in range(size(200, 5))]
    print(f"{'solver':24} kind          right undecided wrong  worst error  median ms")
    passed = True
    for solver in cases(SOLVERS):
        decided = 0
        way = (
            without_float64
            if "TPU" in solver
            else in_jax
            if "JAX" in solver
            else nullcontext
        )
        with way():
            outcomes = np.array([attempt(solver, each[0]) for each in problems])
        for kind in KINDS:
            chosen = [each for each in problems if each[1] == kind]
            status, value, seconds = outcomes[[each[1] == kind for each in problems]].T
            known, optimum = np.array([each[2:] for each in chosen]).T
            right, undecided = status == known, status == Status.OUT_OF_STEPS
            wrong = np.sum(~right & ~undecided)
            solved = right & (known == Status.SOLVED)
            error = np.abs(value[solved] / optimum[solved] - 1).max(initial=0)
            print(
                f"{solver:24} {kind:13} {right.sum():5} {undecided.sum():9} {wrong:5} "
                f"{error:12.1e} {1e3 * np.median(seconds):10.1f}",
                flush=True,
            )
            decided += right.sum()
            passed &= solver == "Clarabel" or not wrong
        passed &= solver not in SOLVERS[:4] or decided == len(problems)
    return passed


def run_complementarity() -> bool:
    print("\nmonotone complementarity: dim  solved  worst error  most steps  median ms")
    passed = True
    for dim, count in size(((10, 50), (100, 20), (1000, 3)), ((10, 1),)):
        results = []
        for seed in range(count):
            cone, args, x = monotone_problem(seed, dim)
            solution, seconds = timed(
                partial(solve_complementarity, affine, cone, 0 * x, args)
            )
            results.append(
                (solution.success, abs(solution.x - x).max(), solution.steps, seconds)
            )
        solved, error, steps, seconds = np.array(results).T
        print(
            f"{dim:29} {solved.sum():4.0f}/{count:<2} {error.max():12.1e} "
            f"{steps.max():11.0f} {1e3 * np.median(seconds):10.1f}"
        )
        passed &= solved.all()
    return passed


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    sys.exit(not all([run_conic(), run_complementarity()]))
