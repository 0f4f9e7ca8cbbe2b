"""Times control problems with a cone at each stage, beside Moreau and Clarabel.

    python benchmarks/control.py [--table batches | single | loop | transport]

A batch's members have their own costs and first states, and the gradient is taken in both.
Moreau runs at its default tolerance, with the faster of its two factorizations. The loop is
the manual's: a controller in `lax.scan`, differentiated in its costs.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import _moreau
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from _public_sets import clarabel_on
from _setup import best_times, size
from _table import Row, print_table
from jax import lax
from problems.control import Control, transport

from esoc_jax._selfcheck.timing import timed
from esoc_jax.solvers import solve_conic

BATCHES = ((Control(6, 3, 15), 64), (Control(12, 4, 30), 32), (Control(6, 3, 150), 16))
BATCHES, LOOP_STEPS = size((BATCHES, 30), (((Control(2, 1, 3), 2),), 2))


def ours(model: Control) -> Callable[..., Any]:
    A, c, cone = model.A(), np.zeros(model.n), model.cone()
    return lambda costs, state, start=None: solve_conic(
        model.P(costs), c, A, model.b(state), cone, warm_start=start
    )


def theirs(model: Control, batch: int, method: str) -> Callable[..., Any]:
    A, P = model.A(), sp.eye_array(model.n, format="csr")
    solver = _moreau.solver_for(P, A, model.rows(), batch, method, 1e-8)
    return lambda costs, state, _=None: solver.solve(
        jnp.tile(costs, model.horizon),
        jnp.asarray(A.data),
        jnp.zeros(model.n),
        model.b(state),
    )


def with_gradient(function: Callable[..., Any], *data: Any) -> Callable[[], Any]:
    total = jax.value_and_grad(lambda *a: jnp.sum(jax.vmap(function)(*a) ** 2), (0, 1))
    return partial(jax.jit(total), *data)


def beside_moreau(model: Control, batch: int, use: Callable[..., Any]) -> Row:
    """`use(name, solve, costs, state)` gives the numbers that the loss sums."""
    solvers = {"esoc": ours(model)} | {m: theirs(model, batch, m) for m in _moreau.METHODS}
    data = model.instances(batch)
    rivals = {
        k: with_gradient(partial(use, k, solve), *data) for k, solve in solvers.items()
    }
    first = {name: timed(rival) for name, rival in rivals.items()}
    times = best_times(rivals, least=5)
    peer = min(_moreau.METHODS, key=times.__getitem__)
    mine, other = (first[name][0][1][0] for name in ("esoc", peer))
    return {
        "variables": model.n,
        "batch": batch,
        "ms": 1e3 * times["esoc"],
        "Moreau ÷ ours": times[peer] / times["esoc"],
        "first call, s": first["esoc"][1],
        "gradients differ by": f"{abs(mine - other).max() / abs(mine).max():.0e}",
    }


def batches() -> Iterator[Row]:
    for model, batch in BATCHES:
        yield beside_moreau(model, batch, lambda _, solve, *data: solve(*data).x)


def single() -> Iterator[Row]:
    for model in (
        *(model for model, _ in BATCHES),
        Control(6, 3, 1500),
        Control(6, 3, 15_000),
    ):
        costs, state = (a[0] for a in model.instances(1))
        P, b = sp.diags_array(np.tile(costs, model.horizon)), np.array(model.b(state))
        solve = partial(jax.jit(ours(model)), costs, state)
        peer = clarabel_on(P, np.zeros(model.n), model.A(), b, model.rows())
        times = best_times({"esoc": solve, "peer": peer}, least=3)
        yield {
            "variables": model.n,
            "steps": int(solve().steps),
            "ms": 1e3 * times["esoc"],
            "÷ Clarabel alone": times["esoc"] / times["peer"],
        }


def closed_loop(model: Control, solve: Any, costs: Any, state: Any, *, warm: bool) -> Any:
    """The states under a controller that applies the first input of each plan."""
    (drift, push), rng = model.dynamics(), np.random.default_rng(2)

    def advance(carry: Any, noise: Any) -> Any:
        state, start = carry
        plan = solve(costs, state, start)
        state = drift @ state + push @ plan.x[: model.inputs] + noise
        return (state, plan if warm else None), state

    start = (
        jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, costs, state)) if warm else None
    )
    return lax.scan(
        advance, (state, start), rng.normal(0, 0.05, (LOOP_STEPS, model.states))
    )[1]


def loop() -> Iterator[Row]:
    for model, _ in BATCHES[:2]:
        runs = {
            warm: partial(
                jax.jit(jax.vmap(partial(closed_loop, model, ours(model), warm=warm))),
                *model.instances(16),
            )
            for warm in (False, True)
        }
        times = best_times(runs, least=3)

        def use(name: str, solve: Any, *data: Any, model: Control = model) -> Any:
            return closed_loop(model, solve, *data, warm=name == "esoc")

        yield beside_moreau(model, 16, use) | {"warm ÷ cold": times[True] / times[False]}


def transports() -> Iterator[Row]:
    c, A, b, cone = transport(size(150, 4))
    weights = np.random.default_rng(0).standard_normal(len(c))
    for name, P in (("linear", None), ("quadratic", sp.eye_array(len(c)))):

        def loss(c: Any, b: Any, P: Any = P) -> Any:
            return solve_conic(P, c, A, b, cone).x @ weights

        both = jax.value_and_grad(loss, (0, 1))
        times = best_times({f: partial(jax.jit(f), c, b) for f in (loss, both)}, least=3)
        yield {
            "objective": name,
            "ms": 1e3 * times[loss],
            "with the gradient ÷ without": times[both] / times[loss],
        }


if __name__ == "__main__":
    tables = {"batches": batches, "single": single, "loop": loop, "transport": transports}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", choices=tables)
    chosen = parser.parse_args().table
    jax.config.update("jax_enable_x64", True)
    for name in [chosen] if chosen else tables:
        print_table(tables[name]())
