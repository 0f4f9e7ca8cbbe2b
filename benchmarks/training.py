"""Times each piece of a training step against an elementwise function of its arrays.

    python benchmarks/training.py [--only WORK ...] [--widths P,Q ...]

Rivals take turns in one process, and each figure is a ratio of their best times.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from _compiling import compiled
from _setup import best_times, size
from _table import Row, print_table
from problems.points import points

import esoc_jax as esoc
from esoc_jax import cones
from esoc_jax._selfcheck.timing import copy, device_name, make_copies_fair
from esoc_jax.optax import keep_params_in

WIDTHS = ((1, 2), (5, 4), (8, 8), (21, 11), (32, 32), (70, 30), (200, 48), (1000, 50))
NUMBERS = size(2**24, 2**14)  # in a batch, which is larger than the cache
Function = Callable[..., Any]
Race = tuple[Function, Function, tuple[Any, ...]]  # ours, the yardstick, their arguments


def forward(function: Function, *point: Any) -> Race:
    return function, copy, point


def backward(function: Function, *point: Any) -> Race:
    """The value and its VJP."""

    def both(point: Any, cotangent: Any) -> Any:
        value, pull = jax.vjp(function, *point)
        return value, pull(jax.tree.structure(value).unflatten(cotangent))

    def elementwise(point: Any, cotangent: Any) -> Any:
        return copy(*point), jax.tree.map(jnp.multiply, point, cotangent)

    return both, elementwise, (point, tuple(a + 1 for a in point))


def channels_first(inner: int, *point: Any) -> list[Any]:
    """Arrays of shape (outer, width, inner)."""
    outer = len(point[0]) // inner
    return [a[: outer * inner].reshape(outer, inner, -1).swapaxes(1, 2) for a in point]


def optimizer_step(cone: cones.Cone, s: Any) -> Race:
    def step(params: Any, updates: Any) -> Any:
        kept, _ = keep_params_in(cone).update(updates, optax.EmptyState(), params)
        return optax.apply_updates(params, kept)

    return step, optax.apply_updates, (cone.project(s), s / 8)


def races(z: Any, w: Any) -> dict[str, dict[str, Callable[[], Race]]]:
    """For each kind of work, the value alone and the value with its derivative."""
    p, q, s = z.shape[1], w.shape[1], np.hstack([z, w])
    cone, slopes = cones.ExtendedSecondOrder(p, q), np.linspace(0.8, 1.2, p, dtype="f4")
    scales = np.geomspace(0.1**0.5, 10**0.5, q, dtype="f4")
    product = cones.Product(cones.Nonnegative(1), cones.ExtendedSecondOrder(p, q - 1))

    def both(function: Function, arguments: Callable[[], Any]) -> dict[str, Any]:
        return {
            "value": lambda: forward(function, *arguments()),
            "VJP": lambda: backward(function, *arguments()),
        }

    def in_slopes(point: Any, cotangent: Any) -> Any:
        value, pull = jax.vjp(lambda a: esoc.project(*point, slopes=a), slopes)
        return value, pull(cotangent)

    penalty = jax.grad(lambda z, w: jnp.sum(esoc.distance(z, w) ** 2), (0, 1))
    # Against the usual ‖w‖, so that each bound sets t in a fair share of the rows.
    alike = {"lower": 0.3 * q**0.5, "upper": q**0.5, "max_norm": 0.8 * q**0.5}
    unlike = alike | {"lower": np.linspace(0, 0.6 * q**0.5, p, dtype="f4")}
    second_axis = partial(esoc.project, axis=1)
    return {
        "project": both(esoc.project, lambda: (z, w)),
        "project_dual": both(esoc.project_dual, lambda: (-z, -w)),  # the same equation
        "packed": both(cone.project, lambda: (s,)),
        "axis=0": both(partial(esoc.project, axis=0), lambda: (z.T, w.T)),
        "vmap over the last axis": both(jax.vmap(esoc.project, 1, 1), lambda: (z.T, w.T)),
        **{
            f"axis=1, inner={k}": both(second_axis, partial(channels_first, k, z, w))
            for k in (1024, 49, 7, 3)
        },
        "slopes, and the VJP in them": {
            "value": lambda: forward(partial(esoc.project, slopes=slopes), z, w),
            "VJP": lambda: (in_slopes, *backward(esoc.project, z, w)[1:]),
        },
        "distance, and a loss's gradient": {
            "value": lambda: forward(esoc.distance, z, w),
            "VJP": lambda: forward(penalty, z, w),
        },
        "scales": both(partial(esoc.project, scales=scales), lambda: (z, w)),
        "smoothed": both(partial(esoc.project, smoothing=0.1), lambda: (z, w)),
        **{
            f"bounded, {name}": both(
                partial(esoc.project_bounded, **bounds), lambda: (z, w)
            )
            for name, bounds in {"one lower": alike, "p lowers": unlike}.items()
        },
        "monotone": both(cones.MonotoneExtendedSecondOrder(p, q).project, lambda: (s,)),
        "product": both(product.project, lambda: (s,)),
        "keep_params_in": {"value": lambda: optimizer_step(cone, s)},
        "solve_multiplier": {"value": lambda: forward(esoc.solve_multiplier, z, w)},
    }


def ratio(race: Race) -> float:
    *functions, arguments = race
    arguments = jax.device_put(jax.tree.map(np.ascontiguousarray, arguments))
    runs = {i: compiled(f, *arguments)[0] for i, f in enumerate(functions)}
    ours, yardstick = best_times(runs, seconds=0.4, least=5).values()
    return ours / yardstick


def rows(widths: list[tuple[int, ...]], only: list[str] | None) -> Iterator[Row]:
    # XLA's own copy is slower for some odd counts of narrow rows.
    table = {(p, q): races(*points(NUMBERS // (p + q) // 8 * 8, p, q)) for p, q in widths}
    for work in next(iter(table.values())):
        if only is None or work.startswith(tuple(only)):
            yield {"work": work} | {
                f"{p}, {q}": " / ".join(f"{ratio(a()):.2f}" for a in each[work].values())
                for (p, q), each in table.items()
            }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", help="the first letters of rows of the table")
    parser.add_argument(
        "--widths", nargs="+", type=lambda a: tuple(map(int, a.split(","))), default=WIDTHS
    )
    options = parser.parse_args()
    is_fair = make_copies_fair()
    print(f"{device_name()}, JAX {jax.__version__}, fair copy: {is_fair}")
    print("A cell gives the value's ratio, and then that of the value with its VJP.\n")
    print_table(rows(options.widths, options.only))
