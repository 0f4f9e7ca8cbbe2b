"""Times tiny batches in a `fori_loop`, beside the same loop with the formula by hand.

    python benchmarks/inner_loops.py [--only SECTION ...] [--friction FOLDER]

The folder holds contact problems as `.npz` files with `W`, `q` and `mu`, such as those of
siconos/siconos. Without it, only generated ones are solved.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from _setup import best_times, size
from _table import Row, print_table
from jax import Array, lax
from problems.points import points

import esoc_jax as esoc
from esoc_jax import cones

Function = Callable[..., Any]
ROWS = (1, 16, 64, 256, 1024, 2048, 2049, 8000, 65536)  # the default changes after 2048


def by_hand(z: Array, w: Array, a: Array | float = 1.0) -> tuple[Array, Array]:
    """Onto x ≥ a ‖u‖. It overflows, and has no derivative at w = 0."""
    r = jnp.sqrt(jnp.sum(w * w, axis=-1, keepdims=True))
    t = jnp.clip((a * z + r) / (1 + a * a), 0, r)
    return jnp.maximum(z, a * t), w * (t / jnp.where(r > 0, r, 1))


def microseconds(steps: dict[str, Function], start: Any, data: Any) -> dict[str, float]:
    """For one `step(state, data)`, in loops that are long enough to hide the call."""
    count = size(20 + 2**22 // (200 + sum(a.size for a in jax.tree.leaves(data))), 2)

    def loop(step: Function, state: Any, data: Any) -> Any:
        return lax.fori_loop(0, count, lambda _, state: step(state, data), state)

    start, data = jax.device_put((start, data))
    runs = {k: partial(jax.jit(partial(loop, f)), start, data) for k, f in steps.items()}
    first, *others = (run() for run in runs.values())
    for other in others:
        jax.tree.map(
            partial(np.testing.assert_allclose, rtol=1e-2, atol=1e-2), other, first
        )
    return {name: 1e6 * time / count for name, time in best_times(runs, 0.5).items()}


def against_hand(times: dict[str, float]) -> Row:
    hand = times.pop("hand")
    return {"by hand, ns": 1e3 * hand} | {name: t / hand for name, t in times.items()}


def tiny_batches() -> Iterator[Row]:
    def step(project: Function, state: Any, data: Any) -> Any:
        return project(*(0.9 * a + b for a, b in zip(state, data, strict=True)))

    rivals = {"hand": by_hand, "default": esoc.project} | {
        name: partial(esoc.project, implementation=name) for name in ("xla", "native")
    }
    for rows in ROWS:
        point = points(rows, 1, 2)
        steps = {name: partial(step, project) for name, project in rivals.items()}
        yield {"rows": rows} | against_hand(microseconds(steps, point, point))


def chain(contacts: int) -> tuple[Function, Any, np.ndarray, np.ndarray]:
    """A row of bodies, in which each contact pushes on its two neighbours."""
    rng = np.random.default_rng(0)

    def velocities(coupling: Array, r: Array) -> Array:
        padded = jnp.pad(r, ((1, 1), (0, 0)))
        return 0.5 * r - coupling * (padded[2:] + padded[:-2])

    q = rng.standard_normal((contacts, 3), np.float32)
    return velocities, np.float32([0.2, 0.1, 0.1]), q, rng.uniform(0.2, 0.9, contacts)


def from_file(path: Path) -> tuple[Function, Any, np.ndarray, np.ndarray]:
    """Scaled so that a step of 1 converges, and the impulses are near 1."""
    problem = np.load(path)
    matrix, q = problem["W"] / np.linalg.norm(problem["W"], 2), problem["q"]

    def velocities(matrix: Array, r: Array) -> Array:
        return (matrix @ r.ravel()).reshape(r.shape)

    q = np.float32(q / np.abs(q).max()).reshape(-1, 3)
    return velocities, np.float32(matrix), q, problem["mu"]


def friction(folder: Path | None) -> Iterator[Row]:
    """Projected gradient steps on the convex relaxation, with a μ for each contact."""

    def in_parts(project: Function, s: Array, slopes: Array) -> Array:
        return jnp.concatenate(project(s[:, :1], s[:, 1:], slopes), axis=1)

    problems = {f"chain of {n}": partial(chain, n) for n in (4, 64, 512, 4096, 32768)}
    files = sorted(folder.glob("*.npz")) if folder else []
    for name, make in (problems | {a.stem: partial(from_file, a) for a in files}).items():
        velocities, matrix, q, mu = make()
        slopes = np.float32(1 / mu)[:, None]
        product = cones.Product(*(cones.ExtendedSecondOrder(1, 2, a) for a in slopes))
        rivals = {
            "hand": partial(in_parts, by_hand),
            "project": partial(in_parts, lambda z, w, a: esoc.project(z, w, slopes=a)),
            "Product": lambda s, _, cone=product: cone.project(s.ravel()).reshape(s.shape),
        }

        def step(project: Function, r: Array, data: Any, u: Function = velocities) -> Array:
            return project(r - u(data[0], r) - data[1], data[2])

        steps = {k: partial(step, project) for k, project in rivals.items()}
        times = microseconds(steps, 0 * q, (matrix, q, slopes))
        yield {"problem": name, "contacts": len(q)} | against_hand(times)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=("tiny_batches", "friction"))
    parser.add_argument("--friction", type=Path)
    options = parser.parse_args()
    sections = {"tiny_batches": tiny_batches(), "friction": friction(options.friction)}
    for name in options.only or sections:
        print(f"\n{name}\n")
        print_table(sections[name])
