"""Times the fused GPU kernel beside "xla", a copy and softmax.

    python benchmarks/gpu_speed.py [--numbers N] [--only SECTION ...]

A figure is a time over that of an elementwise function of the same arrays, or for Adam over
a step of `optax.adam`. Rivals take turns, and each turn is many calls in a row. The arrays
are 268 MB, which is well past a GPU's cache.
"""

import argparse
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from _setup import best_times, cases, size
from _table import Row, print_table
from problems.conic import seeded_problem
from problems.points import SIX_SHAPES, points
from problems.products import MIXES, packed_points, step_of

import esoc_jax as esoc
from esoc_jax import cones
from esoc_jax._selfcheck.timing import copy, device_name
from esoc_jax.optax import projected_adam
from esoc_jax.solvers import solve_conic

WIDTHS = (*(shape[1:] for shape in SIX_SHAPES), (21, 11), (70, 30), (1797, 64))
NAMES = "pallas", "xla"
DRAWN = 2**20  # numbers, which the device repeats
SECONDS = 0.2  # for each race
Entry = tuple[str | None, Callable[..., Any], tuple[Any, ...]]  # with its implementation
Race = dict[str, Entry]  # the yardstick has no name


def repeated(a: np.ndarray, numbers: int) -> jax.Array:
    return jnp.tile(a, (max(numbers // DRAWN, 1), 1))


def measured(table: list[tuple[Row, list[Race]]]) -> Iterator[Row]:
    """XLA takes seconds for some programs, so all are compiled at once, and then timed."""

    def lowered(name: str | None, function: Any, arguments: Any) -> Any:
        with esoc.default_implementation(name):
            return jax.jit(lambda *a: function(*a)).lower(*arguments)

    races = [race for _, of_row in table for race in of_row]
    with ThreadPoolExecutor() as pool:
        programs = [
            {k: pool.submit(lowered(*a).compile) for k, a in r.items()} for r in races
        ]
    compiled = iter(programs)
    for row, of_row in table:
        for race, each in zip(of_row, compiled, strict=False):
            runs = {k: partial(each[k].result(), *race[k][2]) for k in race}
            times = best_times(runs, SECONDS)
            row = row | {name: times[name] / times[""] for name in race if name}
        yield row


def against_softmax(function: Any, point: tuple[Any, ...]) -> list[Race]:
    """The function takes the arrays of the point, and returns a tuple like it."""

    def with_vjp(function: Any, point: Any, cotangent: Any) -> Any:
        value, pull = jax.vjp(function, *point)
        return value, pull(cotangent)

    def copy_both(point: Any, cotangent: Any) -> Any:
        return copy(*point), list(map(jnp.multiply, point, cotangent))

    rivals: dict[str, Any] = {name: (name, function) for name in NAMES}
    rivals["softmax"] = None, lambda *each: tuple(map(jax.nn.softmax, each))
    pair = point, tuple(a + 1 for a in point)
    forward = {k: (name, f, point) for k, (name, f) in rivals.items()}
    backward = {
        f"{k}, VJP": (a, partial(with_vjp, f), pair) for k, (a, f) in rivals.items()
    }
    return [{"": (None, copy, point)} | forward, {"": (None, copy_both, pair)} | backward]


def drawn(p: int, q: int, numbers: int) -> tuple[jax.Array, ...]:
    return tuple(repeated(a, numbers) for a in points(min(DRAWN, numbers) // (p + q), p, q))


def project(numbers: int) -> Iterator[tuple[Row, list[Race]]]:
    for p, q in WIDTHS:
        yield {"p, q": (p, q)}, against_softmax(esoc.project, drawn(p, q, numbers))


def scales(numbers: int) -> Iterator[tuple[Row, list[Race]]]:
    for p, q in ((1, 2), (8, 8), (256, 64)):
        function = partial(esoc.project, scales=np.linspace(0.5, 2, q, dtype=np.float32))
        yield {"p, q": (p, q)}, against_softmax(function, drawn(p, q, numbers))


def products(numbers: int) -> Iterator[tuple[Row, list[Race]]]:
    for name in (
        "3 factors",
        "contacts",
        "200 cones, 60 sizes",
        "one vector, 10⁴ contacts",
    ):
        cone = cones.Product(*MIXES[name]())
        s = packed_points(name, cone, min(DRAWN, numbers))
        point = (s if len(s) == 1 else repeated(s, numbers),)
        yield (
            {"product": name},
            against_softmax(lambda s, cone=cone: (cone.project(s),), jax.device_put(point)),
        )


def adam(numbers: int) -> Iterator[tuple[Row, list[Race]]]:
    for name, cone in {
        "L(8, 8)": cones.ExtendedSecondOrder(8, 8),
        "contacts": cones.Product(*MIXES["contacts"]()),
    }.items():
        params = repeated(packed_points(name, cone, min(DRAWN, numbers)), numbers)
        plain, ours = optax.adam(1e-2), projected_adam(cone, 1e-2)
        arguments = params, plain.init(params), jnp.cos(9 * params)
        rivals: dict[str, Entry] = {
            k: (k, partial(step_of, ours), arguments) for k in NAMES
        }
        yield {"cone": name}, [{"": (None, partial(step_of, plain), arguments)} | rivals]


def solver(numbers: int) -> Iterator[tuple[Row, list[Race]]]:
    """The default method on a batch of planted problems."""
    copies = max(numbers >> 20, 1)
    problems = [seeded_problem(seed)[0].arguments() for seed in (0, 20, 40, 60)]
    data = jax.device_put(
        tuple(np.float32([a[i] for a in problems] * copies) for i in range(4))
    )
    rivals = {
        name: (
            None,
            jax.vmap(partial(solve_conic, cone=problems[0][4], method=method)),
            data,
        )
        for name, method in {"": "newton", "default ÷ Newton": None}.items()
    }
    yield {"batch": len(data[0])}, [rivals]


SECTIONS = {each.__name__: each for each in (project, scales, products, adam, solver)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--numbers", type=int, default=size(2**26, 2**12), help="in a batch"
    )
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    options = parser.parse_args()
    print(f"{device_name()}, JAX {jax.__version__}, float32")
    for name in options.only:
        print(f"\n{name}\n")
        print_table(measured(list(cases(SECTIONS[name](options.numbers)))))


if __name__ == "__main__":
    main()
