"""Times `smoothing` and `penalty` against the exact, hard solve of the same problems.

    python benchmarks/relaxed.py [--method NAME]

Each time is that of a batch in float64, forward and backward. Every row is soft. With the
high penalty the solution stays as it was, and with the low one some rows give way.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from _setup import best_times, size
from _table import Row, print_table
from problems.control import Control, transport
from problems.layers import Rows, curved_problems

from esoc_jax import cones
from esoc_jax.solvers import solve_conic

Family = tuple[str, Callable[..., tuple[Any, ...]], tuple[Any, ...]]
OPTIONS = {
    "τ = 0.1": {"smoothing": 0.1},
    "τ = 0.001": {"smoothing": 1e-3},
    "ρ = 1,000": {"penalty": 1e3},
    "ρ = 2": {"penalty": 2.0},
    "τ = 0.1, ρ = 1,000": {"smoothing": 0.1, "penalty": 1e3},
}


def _dense(batch: int, n: int, cone: cones.Cone, quadratic: bool) -> tuple[Any, ...]:
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((batch, cone.dim, n)), rng.standard_normal((batch, n))
    v = rng.standard_normal((batch, cone.dim))
    s, root = cone.project(v, smoothing=0.5), rng.standard_normal((batch, n, n))
    P = root.mT @ root / n * quadratic
    c = -np.einsum("km,kmn->kn", s - v, A) - np.einsum("kij,kj->ki", P, x)
    return P if quadratic else None, c, A, np.einsum("kmn,kn->km", A, x) + s


def families(shrink: int) -> Iterator[Family]:
    for batch, n in (1024 // shrink, 10), (256 // shrink, 40):
        linear = cones.Product(cones.Zero(n // 5), cones.Nonnegative(3 * n))
        round_ = cones.Product(cones.Nonnegative(n), *[cones.SecondOrder(4)] * (n // 2))
        for name, cone in ("LP", linear), ("QP", linear), ("SOCP", round_):
            data = _dense(batch, n, cone, name == "QP")
            yield f"{name}, n = {n}", lambda *data, cone=cone: (*data, cone), data
        rows = Rows(n // 5, n, n, 2 * n // 5)
        data = curved_problems(batch, n, rows, True)
        yield f"extended cone, n = {n}", lambda *a, k=rows: (*a[:4], k.cone(a[4])), data
    control = Control(8, 3, 40)
    A, cone, zeros = control.A(), control.cone(), np.zeros(control.n)
    yield (
        f"control, sparse, n = {control.n}",
        lambda costs, state: (control.P(costs), zeros, A, control.b(state), cone),
        control.instances(64 // shrink),
    )
    c, *rest = transport(20)
    costs = c * np.random.default_rng(0).uniform(0.25, 1, (64 // shrink, len(c)))
    yield f"transport, sparse, n = {len(c)}", lambda c: (None, c, *rest), (costs,)


def compare(family: Family, method: str | None) -> Row:
    name, problem, data = family

    def rival(options: dict[str, float]) -> Callable[[], Any]:
        def loss(data: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
            solve = partial(solve_conic, method=method, **options)
            found = jax.vmap(lambda *a: solve(*problem(*a)))(*data)
            return jnp.sin(found.x).sum(), found.success

        return partial(jax.jit(jax.grad(loss, has_aux=True)), jax.device_put(data))

    rivals = {key: rival(options) for key, options in ({"exact": {}} | OPTIONS).items()}
    unsolved = sum(int((~run()[1]).sum()) for run in rivals.values())
    times = best_times(rivals, least=3)
    ratios = {key: times[key] / times["exact"] for key in OPTIONS}
    return {"problems": name, "ms": 1e3 * times["exact"], **ratios, "unsolved": unsolved}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method")
    method = parser.parse_args().method
    jax.config.update("jax_enable_x64", True)
    shrink = size(1 if method in (None, "interior_point") else 16, 64)
    print_table(compare(family, method) for family in families(shrink))
