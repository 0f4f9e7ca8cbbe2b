"""Trains robust SVMs for all ten digits and three radii in one vmap, beside CVXPY.

    python benchmarks/robust_svm.py

Each problem's 1,797 constraints are one extended cone. Fails if an objective differs from
Clarabel's by more than 1e-4 of it.
"""

import argparse
import itertools
import sys
from functools import partial

import cvxpy as cp
import jax
import numpy as np
from _compiling import compiled
from _setup import cases, size
from problems.svm import digits, train

from esoc_jax._selfcheck.timing import timed

RADII = (0.1, 0.3, 0.5)
ACCURACY = 1e-4
FLOOR = 0.01  # errors are relative to at least this, as three of the optima are zero
TOLERANCE = 2e-5
PEERS = {  # loosened, so that neither is timed at more accuracy than is asked
    cp.CLARABEL: {"tol_gap_abs": 1e-6, "tol_gap_rel": 1e-5, "tol_feas": 1e-7},
    cp.SCS: {"eps": 1e-4},
}


def cvxpy_model(samples: np.ndarray, signs: np.ndarray, radius: float) -> cp.Problem:
    """CVXPY shares the one norm among the constraints."""
    w, b = cp.Variable(samples.shape[1]), cp.Variable()
    slack = cp.Variable(len(signs), nonneg=True)
    margins = cp.multiply(signs, samples @ w + b) - 1 + slack
    return cp.Problem(cp.Minimize(cp.mean(slack)), [margins >= radius * cp.norm(w)])


def solve_with_cvxpy(
    model: cp.Problem, solver: str, **options: float
) -> tuple[float, float]:
    return timed(lambda: model.solve(solver, **options))


def compare_linear_solvers(samples: np.ndarray, signs: np.ndarray) -> None:
    print("\nDigit 3 at radius 0.3, alone:")
    forms = {"own factorization": {}, "conjugate gradients": {"factorize": None}}
    for name, options in forms.items():
        run, _ = compiled(
            partial(train, tolerance=TOLERANCE, **options), samples, signs, 0.3
        )
        solution, seconds = timed(run)
        print(
            f"  {name:20} {solution.objective:.6f} {seconds:6.2f} s, {solution.steps} steps"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--all", action="store_true", help="also time SCS, and no factorize"
    )
    everything = parser.parse_args().all
    jax.config.update("jax_enable_x64", True)
    samples, labels = digits()
    samples, labels = (a[: size(None, 200)] for a in (samples, labels))
    problems = list(cases(itertools.product(range(10), RADII)))
    signs = np.array([np.where(labels == digit, 1.0, -1.0) for digit, _ in problems])
    radii = np.array([radius for _, radius in problems])

    batch = jax.vmap(partial(train, tolerance=TOLERANCE), (None, 0, 0))
    run, compile_seconds = compiled(batch, samples, signs, radii)
    solution, seconds = timed(run)

    peers = list(PEERS) if everything else [cp.CLARABEL]
    totals, errors = dict.fromkeys(peers, 0.0), dict.fromkeys(["esoc-jax", *peers], 0.0)
    print("digit radius  esoc-jax steps  Clarabel")
    for i, (digit, radius) in enumerate(problems):
        exact, _ = solve_with_cvxpy(cvxpy_model(samples, signs[i], radius), cp.CLARABEL)
        ours = float(solution.objective[i])
        values = {"esoc-jax": ours}
        for peer in peers:
            model = cvxpy_model(samples, signs[i], radius)
            values[peer], took = solve_with_cvxpy(model, peer, **PEERS[peer])
            totals[peer] += took
        for name, value in values.items():
            errors[name] = max(errors[name], abs(value - exact) / max(exact, FLOOR))
        print(f"{digit:5} {radius:6} {ours:9.6f} {solution.steps[i]:5} {exact:9.6f}")

    print(
        f"\nesoc-jax: {seconds:.1f} s after {compile_seconds:.1f} s of compiling,",
        end=" ",
    )
    print(f"worst relative error {errors['esoc-jax']:.1e}")
    for peer, total in totals.items():
        print(
            f"CVXPY with {peer}: {total:.1f} s ({total / seconds:.1f} times as long),",
            end=" ",
        )
        print(f"worst relative error {errors[peer]:.1e}")
    if everything:
        compare_linear_solvers(samples, np.where(labels == 3, 1.0, -1.0))
    if not (solution.success.all() and errors["esoc-jax"] <= ACCURACY):
        sys.exit("The objectives do not agree.")


if __name__ == "__main__":
    main()
