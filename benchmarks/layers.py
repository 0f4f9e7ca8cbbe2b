"""Times 1,024 small problems, forward and backward, beside cvxpylayers.

    python benchmarks/layers.py

Each has its own c, A and b. Fails if the two libraries' gradients disagree.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import _path  # noqa: F401
import cvxpy as cp
import jax
import numpy as np
from _expansion import expand
from _timing import best_times, compiled
from cvxpylayers.jax import CvxpyLayer
from problems.conic import LAYOUTS, product_constraints

from esoc_jax import cones
from esoc_jax.solvers import solve_conic

BATCH = 1024
N, FACTORS = LAYOUTS[0]
CONE = cones.Product(*FACTORS)


def problems() -> tuple[np.ndarray, ...]:
    """c, A and b of feasible problems with P = I."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((BATCH, CONE.dim, N))
    x, s = rng.standard_normal((BATCH, N)), rng.standard_normal((BATCH, CONE.dim))
    interior = CONE.project(s) + CONE.project(np.arange(CONE.dim) < CONE.dim - 4)
    return rng.standard_normal((BATCH, N)), A, np.einsum("kmn,kn->km", A, x) + interior


def with_gradient(layer: Callable[..., Any], *data: Any) -> Any:
    x, pull = jax.vjp(layer, *data)
    return x, pull(jax.numpy.ones_like(x))


def ours(rows: Any, cone: cones.Cone) -> Callable[..., Any]:
    return jax.vmap(lambda c, A, b: solve_conic(np.eye(N), c, A[rows], b[rows], cone).x)


def theirs(**solver_args: Any) -> Callable[..., Any]:
    x, c, A, b = (
        cp.Variable(N),
        cp.Parameter(N),
        cp.Parameter((CONE.dim, N)),
        cp.Parameter(CONE.dim),
    )
    model = cp.Problem(
        cp.Minimize(cp.sum_squares(x) / 2 + c @ x),
        product_constraints(FACTORS, b - A @ x),
    )
    layer = CvxpyLayer(model, [c, A, b], [x])
    return lambda *data: layer(*data, solver_args=solver_args)[0]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    data = jax.device_put(problems())
    # cvxpylayers' dense mode solves for its gradients exactly; its default iterates.
    minimizers, exact = with_gradient(theirs(eps=1e-11, mode="dense"), *data)
    rivals, notes = {}, {}
    for name, form in {
        "esoc-jax": (slice(None), CONE),
        "esoc-jax, expanded": expand(FACTORS),
    }.items():
        rivals[name], seconds = compiled(partial(with_gradient, ours(*form)), *data)
        notes[name] = f"compiled in {seconds:.1f} s"
    rivals["cvxpylayers"] = partial(with_gradient, theirs(eps=1e-6), *data)
    answers = {name: rival() for name, rival in rivals.items()}
    times = best_times(rivals)

    print(f"{'':20} seconds  ratio  error of x: median, worst")
    for name, seconds in times.items():
        error = np.abs(answers[name][0] - minimizers).max(axis=1)
        print(
            f"{name:20} {seconds:7.3f} {seconds / times['esoc-jax']:6.1f} "
            f"{np.median(error):8.1e} {error.max():8.1e}  {notes.get(name, '')}"
        )
    for name in ("cvxpylayers", "esoc-jax"):
        pairs = zip(answers[name][1], exact, strict=True)
        gaps = np.max([np.abs(a - b).reshape(BATCH, -1).max(1) for a, b in pairs], axis=0)
        print(
            f"{name} gradients against cvxpylayers' dense mode: median gap "
            f"{np.median(gaps):.1e}, {np.mean(gaps < 1e-3):.1%} within 1e-3"
        )
    if np.mean(gaps < 1e-3) < 0.95:
        sys.exit("The gradients do not agree.")


if __name__ == "__main__":
    main()
