"""Times the native method's dense and sparse algebra on both sides of its choice.

    python benchmarks/algebras.py

Each family grows until sparse algebra wins, or fills in until dense algebra does. The last
column is the step that a user would meet at the threshold: the time of the chosen algebra
over that of the better one.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp
from _setup import best_times, size
from _table import Row, print_table
from problems.algebras import ALGEBRAS, algebra
from problems.control import Control

from esoc_jax import cones
from esoc_jax.solvers import solve_conic

BATCH = size(16, 2)


def control(horizon: int) -> tuple[Any, ...]:
    model = Control(6, 3, horizon)
    return sp.eye_array(model.n), model.A(), np.array(model.b(np.ones(6))), model.cone()


def scattered(n: int, density: float) -> tuple[Any, ...]:
    A = sp.random_array(
        (2 * n, n),
        density=density,
        rng=0,
        data_sampler=lambda size: np.cos(np.arange(size)),
    )
    return sp.eye_array(n), A, np.ones(2 * n), cones.Nonnegative(2 * n)


def boxed(n: int, rows: int) -> tuple[Any, ...]:
    A = np.vstack(
        [np.random.default_rng(0).standard_normal((rows, n)), np.eye(n), -np.eye(n)]
    )
    return np.eye(n), A, np.ones(len(A)), cones.Nonnegative(len(A))


def many_cones(count: int) -> tuple[Any, ...]:
    A = np.random.default_rng(0).standard_normal((4 * count, 10))
    cone = cones.Product(*[cones.ExtendedSecondOrder(2, 2)] * count)
    return np.eye(10), A, np.tile([3.0, 3, 0, 0], count), cone


FAMILIES = {
    **{f"control, horizon {k}": partial(control, k) for k in (1, 2, 3, 4, 6, 12)},
    **{
        f"scattered, {n} variables, {share:.0%} full": partial(scattered, n, share)
        for n, shares in (
            (30, (0.03, 0.1)),
            (110, (0.02, 0.05, 0.1, 0.2)),
            (400, (0.02, 0.05, 0.1)),
        )
        for share in shares
    },
    **{
        f"arrays, {n} variables in a box, {rows} rows": partial(boxed, n, rows)
        for n, rows in ((10, 2), (20, 2), (20, 10), (40, 20), (100, 100), (100, 300))
    },
    **{f"{k} extended cones": partial(many_cones, k) for k in (5, 10, 20, 40, 148, 149)},
}


def compare() -> Iterator[Row]:
    for name, make in FAMILIES.items():
        P, A, b, cone = make()
        costs = jax.device_put(np.random.default_rng(1).normal(0, 3, (BATCH, A.shape[1])))
        solve = jax.jit(jax.vmap(partial(solve_conic, P, A=A, b=b, cone=cone)))

        def run(which: str, solve: Any = solve, costs: Any = costs) -> None:
            with algebra(which):
                jax.block_until_ready(solve(costs))

        times = best_times({which: partial(run, which) for which in ALGEBRAS}, least=5)
        best = min(times["dense"], times["sparse"])
        yield (
            {"problem": name}
            | {f"{k}, ms": 1e3 * t for k, t in times.items()}
            | {"chosen ÷ better": times["chosen"] / best}
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_table(compare())
