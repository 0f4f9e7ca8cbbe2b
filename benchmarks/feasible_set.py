"""Times `FeasibleSet`, value and VJP in float32, beside `solve_conic` and pinet.

    pip install --no-deps pinet-hcnn && pip install beartype jaxopt
    python benchmarks/feasible_set.py [--only NAME ...]

Errors are the worst member's, relative to `solve_conic` in float64. pinet gets the σ and
the equilibration with which it reaches an error of 1e-3 in the fewest steps, and then the
fewest backward steps that make its median gradient as accurate.
"""

import argparse
import importlib.util
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from _setup import best_times, cases, size
from problems import sets

from esoc_jax._algorithms.products.table import BlockKind
from esoc_jax.cones import Cone
from esoc_jax.solvers import FeasibleSet, solve_conic

SETS = {
    "polyhedron": partial(sets.polyhedron, n=size(100, 8), batch=size(1024, 4)),
    "large": partial(sets.polyhedron, n=1000, batch=32),
    "extended": partial(sets.curved, n=100, batch=256),
    "second-order": partial(sets.curved, n=100, batch=256, extended=False),
    "trajectory": partial(sets.trajectory, n=180, batch=64),
}
ACCURACY = 1e-3
SIGMAS, STEPS_AT_ONCE, MOST_STEPS = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0), 10, 600
Layer = Callable[[Any, Any], Any]


def with_vjp(layer: Layer) -> Callable[..., Any]:
    def both(y: Any, b: Any, cotangent: Any) -> Any:
        x, pull = jax.vjp(lambda y: layer(y, b), y)
        return x, pull(cotangent)[0]

    return jax.jit(both)


def errors(found: Any, expected: Any) -> np.ndarray:
    return np.linalg.norm(np.asarray(found) - expected, axis=1) / np.linalg.norm(
        expected, axis=1
    )


def by_solve_conic(A: np.ndarray, cone: Cone) -> Layer:
    identity = np.eye(A.shape[1], dtype=A.dtype)
    return jax.vmap(lambda y, b: solve_conic(identity, -y, A, b, cone).x)


def by_pinet(A: np.ndarray, cone: Cone, b: Any, sweeps: int) -> Callable[..., Any] | None:
    """A function of y and pinet's options. None if it lacks the cone."""
    import pinet

    blocks, n = cone._blocks(), A.shape[1]
    is_curved = blocks[:, 0] == BlockKind.EXTENDED
    if (blocks[is_curved, 1] > 1).any() or (sweeps and is_curved.any()):
        return None
    ends = np.cumsum(blocks[:, 1:].sum(1))[:-1]
    matrices, constants = jnp.split(A[None], ends, 1), jnp.split(b[..., None], ends, 1)
    parts = {
        "eq_constraint": pinet.EqualityConstraint(matrices[0], constants[0], None, True)
    }
    specs = [
        pinet.NonLinearSpecification(
            pinet.SOCType, -M[:, 1:], h[:, 1:], -M[:, :1], h[:, :1]
        )
        for M, h in itertools.compress(zip(matrices, constants, strict=True), is_curved)
    ]
    if specs:
        parts["nl_constraints"] = list(map(pinet.NonLinearConstraint, specs))
    elif np.array_equal(matrices[1][0], np.vstack([np.eye(n), -np.eye(n)])):
        upper, lower = constants[1][:1, :n], -constants[1][:1, n:]
        parts["box_constraint"] = pinet.BoxConstraint(
            pinet.BoxConstraintSpecification(lower, upper)
        )
    else:
        lower = jnp.full_like(constants[1], -np.inf)
        parts["ineq_constraint"] = pinet.AffineInequalityConstraint(
            matrices[1], lower, constants[1]
        )
    scaling = pinet.EquilibrationParams(max_iter=sweeps)
    layer = pinet.Project(**parts, equilibration_params=scaling)

    def project(y: Any, **options: Any) -> tuple[Any, Any]:
        equations = pinet.EqualityConstraintsSpecification(b=constants[0])
        given = pinet.ProjectionInstance(x=y[..., None], eq=equations, nl=specs or None)
        found, state = layer.call(y_raw=given, omega=1.7, **options)
        return found.x[..., 0], state

    return project


def tuned_pinet(A: np.ndarray, cone: Cone, data: Any, expected: Any) -> Layer | None:
    y, b, _ = data
    best, fewest = None, MOST_STEPS
    for project in filter(None, (by_pinet(A, cone, b, sweeps) for sweeps in (0, 25))):
        for sigma in SIGMAS:
            start = {}
            for steps in range(STEPS_AT_ONCE, fewest, STEPS_AT_ONCE):
                x, start["s0"] = project(y, sigma=sigma, n_iter=STEPS_AT_ONCE, **start)
                if errors(x, expected[0]).max() <= ACCURACY:
                    best, fewest = partial(project, sigma=sigma, n_iter=steps), steps
                    break
    if best is None:
        return None
    for backward in (5, 10, 15, 25, 40, 60, 100):
        layer = partial(lambda k, y, _: best(y, n_iter_bwd=k)[0], backward)
        if np.median(errors(with_vjp(layer)(*data)[1], expected[1])) <= ACCURACY:
            break
    print(f"  pinet takes {best.keywords}, and {backward} steps backward")
    return layer


def run(name: str) -> None:
    rng = np.random.default_rng(0)
    A, cone, y, b = SETS[name](rng)
    A, *data = (np.float32(a) for a in (A, y, b, rng.standard_normal(y.shape)))
    with jax.enable_x64(True):
        exact = with_vjp(by_solve_conic(np.float64(A), cone))
        expected = jax.device_get(exact(*map(np.float64, data)))
    data, safe = jax.device_put(data), FeasibleSet(A, cone)
    print(name, y.shape)
    layers = {
        "FeasibleSet": lambda y, b: safe.project(y, b).x,
        "solve_conic": by_solve_conic(A, cone),
        "pinet": importlib.util.find_spec("pinet") and tuned_pinet(A, cone, data, expected),
    }
    runs = {key: partial(with_vjp(layer), *data) for key, layer in layers.items() if layer}
    results = {key: list(map(errors, each(), expected)) for key, each in runs.items()}
    times = best_times(runs, seconds=3, least=1)
    for key, (of_x, of_gradient) in results.items():
        ratio = times[key] / times["FeasibleSet"]
        print(
            f"  {key:12} {1e3 * times[key]:9.1f} ms {ratio:7.1f}"
            f" times; error {of_x.max():.0e}, of the median gradient"
            f" {np.median(of_gradient):.0e}",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SETS, default=list(SETS))
    for each in cases(parser.parse_args().only):
        run(each)
