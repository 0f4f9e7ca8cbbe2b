"""Runs the interior point method in JAX beside the C++ solver, Newton's method and qpax.

    python benchmarks/in_jax.py [--only SECTION ...] [FOLDER ...]

It is the default off a CPU. Here it is forced, with the projections in plain JAX too. The
folders hold Maros-Meszaros problems. All is in float64.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from _compiling import compiled
from _public_sets import ranged_problems
from _setup import best_times, cases, size
from _table import Row, print_table
from problems.algebras import in_jax
from problems.conic import KINDS, seeded_problem
from problems.control import Control
from problems.descent import FEASIBLE, INFEASIBLE, descent

import esoc_jax as esoc
from esoc_jax import cones
from esoc_jax.solvers import Status, solve_conic


def forced(function: Callable[..., Any], *data: Any) -> tuple[Callable[[], Any], float]:
    with esoc.default_implementation("xla"):
        return compiled(function, *data)


def portfolio(n: int) -> tuple[Any, ...]:
    """The best return under a limit on risk, with no short sales."""
    rng = np.random.default_rng(0)
    root = np.vstack([rng.standard_normal((n // 5, n)), np.eye(n)]) / n**0.5
    A = -np.vstack([np.ones(n), np.eye(n), np.zeros(n), root])
    b = np.zeros(len(A))
    b[0], b[n + 1] = -1, 0.05
    cone = cones.Product(
        cones.Zero(1), cones.Nonnegative(n), cones.SecondOrder(len(root) + 1)
    )
    return None, -rng.uniform(0, 1, n), A, b, cone


def _models(folders: list[Path]) -> Iterator[tuple[str, tuple[Any, ...]]]:
    for model in Control(6, 3, size(15, 1)), Control(12, 4, 30):
        costs, state = (a[0] for a in model.instances(1))
        yield (
            "control",
            (model.P(costs), np.zeros(model.n), model.A(), model.b(state), model.cone()),
        )
    yield from (("portfolio", portfolio(n)) for n in (50, 300))
    yield from (("descent", descent(*case)) for case in (FEASIBLE, INFEASIBLE))
    yield from ((name, each.conic()) for name, each, *_ in ranged_problems(folders))


def steps(folders: list[Path]) -> Iterator[Row]:
    for name, data in cases(_models(folders)):
        in_cpp = solve_conic(*data)
        with in_jax():
            found = solve_conic(*data)
        yield {
            "problem": f"{name}, n = {len(data[1])}",
            "statuses": tuple(Status(int(a.status)).name for a in (found, in_cpp)),
            "steps": (int(found.steps), int(in_cpp.steps)),
            "÷ C++": float(found.steps / in_cpp.steps),
        }


def planted(_: object) -> Iterator[Row]:
    """One problem at a time, summed over each kind."""
    for layout in range(4):
        problems = [seeded_problem(a) for a in range(200) if a // 5 % 4 == layout]
        *first, cone = problems[0][0].arguments()
        seconds, row = {}, {"layout": layout}
        for method in "interior_point", "newton":
            program = forced(partial(solve_conic, cone=cone, method=method), *first)[0].func
            runs = {
                i: partial(program, *jax.device_put(a[0][:4]))
                for i, a in enumerate(problems)
            }
            seconds[method] = np.array(list(best_times(runs, least=2).values()))
            row[f"right, {method}"] = sum(
                int(runs[i]().status) == a[2] for i, a in enumerate(problems)
            )
        for i, kind in enumerate(KINDS):
            ours, newtons = (a[i :: len(KINDS)].sum() for a in seconds.values())
            row[f"{kind} ÷ Newton"] = float(ours / newtons)
        yield row


def _beside_qpax(batch: int, n: int) -> Row:
    import qpax

    rng, equations, m = np.random.default_rng(0), n // 5, 2 * n
    root, A = (
        rng.standard_normal((batch, n, n)),
        rng.standard_normal((batch, equations + m, n)),
    )
    room = np.pad(rng.uniform(0, 1, (batch, m)), [(0, 0), (equations, 0)])
    b = (A @ rng.standard_normal((batch, n, 1)))[..., 0] + room
    data = root.mT @ root / n + 0.01 * np.eye(n), 3 * rng.standard_normal((batch, n)), A, b
    cone = cones.Product(cones.Zero(equations), cones.Nonnegative(m))

    def theirs(P: Any, c: Any, A: Any, b: Any) -> Any:
        rows = A[:equations], b[:equations], A[equations:], b[equations:]
        return qpax.solve_qp_primal(P, c, *rows, solver_tol=1e-6)

    def with_gradient(layer: Callable[..., Any], data: Any) -> Any:
        x, pull = jax.vjp(jax.vmap(layer), *data)
        return x, pull(x)

    layers = {"ours": lambda *a: solve_conic(*a, cone).x, "qpax": theirs}
    built = {name: forced(partial(with_gradient, f), data) for name, f in layers.items()}
    times = best_times({name: run for name, (run, _) in built.items()})
    exact = jax.vmap(layers["ours"])(*data)
    return {
        "batch, n": (batch, n),
        "ms": 1e3 * times["ours"],
        "÷ qpax": times["ours"] / times["qpax"],
        "compiling, s": built["ours"][1],
        "errors": tuple(f"{abs(run()[0] - exact).max():.0e}" for run, _ in built.values()),
    }


def dense_qps(_: object) -> Iterator[Row]:
    """Forward and backward. The errors of x, ours and then qpax's, are against the C++."""
    for batch, n in (size(1024, 2), 10), (256, 40), (32, 100):
        yield _beside_qpax(batch, n)


def first_call(_: object) -> Iterator[Row]:
    """Tracing and compiling, with the gradient."""
    for name, (P, c, A, b, cone) in {
        "descent": descent(*FEASIBLE),
        "an extended cone": seeded_problem(20)[0].arguments(),
    }.items():
        solve = partial(solve_conic, P, c, A, cone=cone)
        yield {
            "problem": name,
            "s": forced(jax.grad(lambda b, f=solve: f(b).x.sum()), b)[1],
        }


if __name__ == "__main__":
    sections = {each.__name__: each for each in (steps, planted, dense_qps, first_call)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in cases(options.only):
        print(f"\n{name}\n")
        print_table(sections[name](options.folders))
