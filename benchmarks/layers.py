"""Times batches of conic problems, forward and backward, beside Moreau.

    python benchmarks/layers.py [--method NAME]

Each problem has its own P, c, A, b and slopes, and the gradient is taken in all of them.
"Curved" is the share of solutions on the curved part of the cone. The errors are those of
x, and of the gradient relative to its largest entry, against a point that is checked by the
optimality conditions. Moreau runs at its default tolerance.
"""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import _moreau
import jax
import jax.numpy as jnp
import numpy as np
from _setup import best_times, cases, size
from problems.layers import Rows, checked_solution, curved_problems

from esoc_jax._selfcheck.timing import timed
from esoc_jax.solvers import solve_conic

Layer = Callable[..., Any]


class Family(NamedTuple):
    batch: int
    n: int
    rows_each: int  # for each variable
    quadratic: bool

    @property
    def rows(self) -> Rows:
        m = self.n * self.rows_each
        equations, inequalities, q = self.n // 5, 2 * m // 5, 2 * self.n // 5
        return Rows(equations, inequalities, m - equations - inequalities - q, q)

    def ours(self, method: str | None) -> Layer:
        return lambda *data: (
            solve_conic(*data[:4], self.rows.cone(data[4]), method=method).x
        )

    def theirs(self, method: str, tolerance: float) -> Layer:
        patterns = (
            np.full((self.n, self.n), self.quadratic),
            np.ones((sum(self.rows), self.n)),
        )
        return _moreau.layer(self.rows, *patterns, self.batch, method, tolerance)


FAMILIES = [
    Family(batch, n, rows_each, quadratic)
    for batch, n, rows_each in (
        (size(1024, 2), 10, 2),
        (1024, 10, 5),
        (256, 40, 3),
        (32, 100, 2),
        (32, 100, 5),
    )
    for quadratic in (False, True)
]


def with_gradient(layer: Layer) -> Layer:
    def both(*data: Any) -> Any:
        x, pull = jax.vjp(jax.vmap(layer), *data)
        return x, pull(jnp.ones_like(x))

    return jax.jit(both)


def _sizes(tree: Any) -> np.ndarray:
    """The largest entry of each problem."""
    return np.max(
        [np.abs(a).reshape(len(a), -1).max(1) for a in jax.tree.leaves(tree)], axis=0
    )


def compare(family: Family, method: str | None) -> bool:
    data = jax.device_put(
        curved_problems(family.batch, family.n, family.rows, family.quadratic)
    )
    layers = {"esoc": family.ours(method)} | {
        m: family.theirs(m, 1e-8) for m in _moreau.METHODS
    }
    rivals = {name: partial(with_gradient(layer), *data) for name, layer in layers.items()}
    first = {name: timed(rival) for name, rival in rivals.items()}
    times = best_times(rivals, least=3)
    peer = min(_moreau.METHODS, key=times.__getitem__)
    pairs = data, first["esoc"][0][0]
    exact, gradients, is_curved = jax.lax.map(
        lambda a: checked_solution(family.rows, *a), pairs
    )
    columns, agrees = [], {}
    for name in ("esoc", peer):
        (x, found), seconds = first[name]
        errors = (
            _sizes(x - exact),
            _sizes(jax.tree.map(np.subtract, found, gradients)) / _sizes(gradients),
        )
        columns.append(f"{1e3 * times[name]:8.1f} {seconds - times[name]:7.1f}")
        columns += [f"{np.median(each):7.0e} {each.max():6.0e}" for each in errors]
        agrees[name] = np.max(errors) < 1e-4
    print(
        f"{family.batch:5} {family.n:3} {sum(family.rows):4}",
        "  QP" if family.quadratic else "  LP",
        f"{is_curved.mean():6.0%}",
        *columns,
        f"{times[peer] / times['esoc']:6.1f}",
        flush=True,
    )
    return agrees["esoc"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method")
    method = parser.parse_args().method
    jax.config.update("jax_enable_x64", True)
    print(f"{'':26} {'esoc-jax':^46} {'Moreau':^46}")
    print(
        "batch   n    m kind curved"
        + "       ms compile  x: med  worst grad: med worst" * 2
        + "  ratio"
    )
    sys.exit(not all([compare(family, method) for family in cases(FAMILIES)]))
