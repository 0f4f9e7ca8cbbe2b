"""A portfolio with the best worst year, on real prices, beside CVXPY.

    pip install --no-deps skfolio && python benchmarks/portfolio.py

For each year k, the daily return guaranteed is m_k·x - a_k ‖L x‖. Here m_k is that year's
mean, L'L is the covariance over all years, and a_k is the standard error of that year's
mean, relative to L. The years share one norm, so they form one extended cone.

The prices are skfolio's 20 stocks of the S&P 500, 1990 to 2022. Its dependencies would
replace files of CVXPY, so it is installed without them, and only its data is read.
"""

import gzip
import importlib.util
import sys
from functools import partial
from pathlib import Path
from typing import Any

import cvxpy as cp
import jax
import numpy as np
from _compiling import compiled
from _setup import best_times

from esoc_jax import cones
from esoc_jax.solvers import solve_conic


def risk_model() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The yearly means, L, and the slopes."""
    package = importlib.util.find_spec("skfolio")
    if package is None:
        sys.exit("The prices come with skfolio. Run `pip install --no-deps skfolio`.")
    path = Path(package.origin).parent / "datasets" / "data" / "sp500_dataset.csv.gz"
    with gzip.open(path, "rt") as file:
        table = np.loadtxt(file, str, delimiter=",", skiprows=1)
    prices, years = table[:, 1:].astype(float), table[1:, 0].astype("U4")
    returns = prices[1:] / prices[:-1] - 1
    by_year = [returns[years == year] for year in np.unique(years)]
    volatility = np.array([each.mean(axis=1).std() for each in by_year])
    slopes = (
        volatility / returns.mean(axis=1).std() / np.sqrt([len(each) for each in by_year])
    )
    means = np.array([each.mean(axis=0) for each in by_year])
    return means, np.linalg.cholesky(np.cov(returns.T)).T, slopes


def conic_forms(means: Any, factor: Any, slopes: Any) -> dict[str, Any]:
    """The variables are the weights and the guaranteed return."""
    years, n = means.shape

    budget, margins = np.append(np.ones(n), 0), np.column_stack([means, -np.ones(years)])
    A = -np.vstack([budget, np.eye(n, n + 1), margins, np.pad(factor, [(0, 0), (0, 1)])])
    arrays = -np.eye(n + 1)[n], A, -np.eye(len(A))[0]
    cone = cones.Product(
        cones.Zero(1), cones.Nonnegative(n), cones.ExtendedSecondOrder(years, n, slopes)
    )
    dtypes = "float64", "float32"
    return {dtype: (*(a.astype(dtype) for a in arrays), cone) for dtype in dtypes}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    means, factor, slopes = risk_model()
    x, worst = cp.Variable(means.shape[1], nonneg=True), cp.Variable()
    guarantees = means @ x - worst >= slopes * cp.norm(factor @ x)
    model = cp.Problem(cp.Maximize(worst), [cp.sum(x) == 1, guarantees])
    built = {
        name: compiled(partial(solve_conic, None), *form)
        for name, form in conic_forms(means, factor, slopes).items()
    }
    rivals = {name: run for name, (run, _) in built.items()}
    times = best_times(rivals | {"CVXPY": partial(model.solve, cp.CLARABEL)})

    print(f"Clarabel: worst daily return {model.value:.6e}, {1e3 * times['CVXPY']:.1f} ms")
    for name, (run, seconds) in built.items():
        solution = run()
        error = abs(-solution.objective / model.value - 1)
        gap = abs(solution.x[:-1] - x.value).max()
        print(
            f"{name}: relative error {error:.1e}, weights within {gap:.1e}, "
            f"{solution.steps} steps, {1e3 * times[name]:.1f} ms, compile {seconds:.1f} s"
        )
        if not (solution.success and error < (1e-3 if "float32" in name else 1e-4)):
            sys.exit("The optima do not agree.")


if __name__ == "__main__":
    main()
