"""Times the projections beside a copy and their peers; prints tables and writes JSON.

    python benchmarks/projection.py [--only SECTION ...] [--output FILE] [--plot FILE]

Rivals take turns in one process, and each figure is a ratio of their best times. The
allocator is told to reuse memory, so that no rival pays for page faults.
"""

import argparse
import json
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from _compiling import compiled
from _peers import by_sorting, cvxpy_projector, diffqcp_projector, isotonic_rows
from _setup import best_times, size
from _table import Row, print_table
from problems.points import SIX_SHAPES as FULL_SHAPES
from problems.points import points

import esoc_jax as esoc
from esoc_jax import cones
from esoc_jax._selfcheck.timing import copy, device_name, make_copies_fair

SIX_SHAPES = size(FULL_SHAPES, [(256, 1, 2)])
OTHER_WIDTHS = ((5, 4), (17, 9), (70, 30), (1000, 50))
SHAPES = (*SIX_SHAPES, *((2**24 // (p + q), p, q) for p, q in OTHER_WIDTHS))
Entry = tuple[Any, ...]  # a function and its arguments


def race(yardstick: Entry, rivals: dict[str, Entry]) -> Row:
    """Each rival's time as a multiple of the yardstick's."""
    runs = {name: compiled(*each)[0] for name, each in ({"": yardstick} | rivals).items()}
    times = best_times(runs, seconds=0.4 * len(runs), least=5)
    return {name: times[name] / times[""] for name in rivals}


def operations() -> Iterator[Row]:
    for n, p, q in SHAPES:
        point = jax.device_put(points(n, p, q))
        row = {"n, p, q": (n, p, q)}
        row |= race(
            (copy, *point),
            {
                "project": (esoc.project, *point),
                "contains": (esoc.contains, *point),
            },
        )
        for dtype in ("bfloat16", "float16", "float64"):
            cast = [a.astype(dtype) for a in point]
            row |= race((copy, *cast), {dtype: (esoc.project, *cast)})
        yield row | race(
            (copy, *point),
            {
                "xla": (partial(esoc.project, implementation="xla"), *point),
                "sorting": (by_sorting, *point),
            },
        )


def hard_data() -> Iterator[Row]:
    for n, p, q in SIX_SHAPES:
        kinds = {k: (esoc.project, *points(n, p, q, kind=k)) for k in ("geometric", "ties")}
        cached = points(n // 16, p, q)
        row = {"n, p, q": (n, p, q)} | race((copy, *points(n, p, q)), kinds)
        yield row | race((copy, *cached), {"at n / 16": (esoc.project, *cached)})


def one_row() -> Iterator[Row]:
    for p, q in ((size(2**22, 99),) * 2, (7_000_001, 3), (3, 7_000_001)):
        z, w = points(1, p, q)
        z = np.abs(z) / 2  # puts the root among the entries, which takes the most passes
        yield {"p, q": (p, q)} | race((copy, z, w), {"project": (esoc.project, z, w)})


def compiling() -> Iterator[Row]:
    programs = {
        "project": lambda z, w: esoc.project(z, w),
        "xla": partial(esoc.project, implementation="xla"),
        "smoothed": partial(esoc.project, smoothing=0.1),
        "sorting": lambda z, w: by_sorting(z, w),
    }
    for n, p, q in SIX_SHAPES:
        point = points(n // 2 + 1, p, q)  # a shape that nothing has traced yet
        seconds = {f"{name}, s": compiled(f, *point)[1] for name, f in programs.items()}
        yield {"p, q": (p, q)} | seconds


def one_pair() -> Iterator[Row]:
    point = jax.device_put(tuple(a[0] for a in points(1, 3, 3)))

    def calls(function: Callable[..., Any]) -> None:
        for _ in range(200):
            function(*point)[0].block_until_ready()

    times = best_times({f: partial(calls, jax.jit(f)) for f in (copy, esoc.project)})
    yield {
        "copy µs": times[copy] / 200e-6,
        "project": times[esoc.project] / times[copy],
    }


def growth() -> Iterator[Row]:
    base = {"n": size(2**16, 9), "p": 128, "q": 128}
    small, _ = compiled(esoc.project, *points(**base))
    for name, count in base.items():
        large, _ = compiled(esoc.project, *points(**base | {name: 10 * count}))
        times = best_times({"small": small, "large": large})
        yield {"ten times": name, "time": times["large"] / times["small"]}


def diffqcp() -> Iterator[Row]:
    n, p, q = SIX_SHAPES[0]
    for dtype in ("float32", "float64"):
        s = np.concatenate(points(n, p, q, dtype), axis=1)
        ours, theirs = cones.SecondOrder(p + q).project, diffqcp_projector(p + q)
        np.testing.assert_allclose(ours(s[:99]), theirs(s[:99]), atol=1e-5)
        yield {"dtype": dtype} | race((ours, s), {"diffqcp": (theirs, s)})


def cvxpy() -> Iterator[Row]:
    for n, p, q in SIX_SHAPES:
        z, w = points(n, p, q)
        rivals = {
            "ours": compiled(esoc.project, z, w)[0],
            "theirs": partial(cvxpy_projector(p, q), z[:8], w[:8]),
        }
        times = best_times(rivals)
        per_point = times["theirs"] / 8
        yield {
            "shape": (n, p, q),
            "CVXPY ms": 1e3 * per_point,
            "speedup": per_point * n / times["ours"],
        }


def scipy() -> Iterator[Row]:
    for n, p, q in SIX_SHAPES:
        z, w = points(n, p, q)
        cone = cones.MonotoneExtendedSecondOrder(p, q)
        times = best_times(
            {
                "ours": compiled(cone.project, np.hstack([z, w]))[0],
                "theirs": partial(isotonic_rows, z[:2048], w[:2048]),
            }
        )
        yield {"shape": (n, p, q), "speedup": times["theirs"] * n / 2048 / times["ours"]}


SECTIONS: dict[str, Callable[[], Iterator[Row]]] = {
    section.__name__: section
    for section in (
        *(operations, hard_data, one_row, one_pair, growth, compiling),
        *(diffqcp, cvxpy, scipy),
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--output", type=Path, default=Path("build/projection.json"))
    parser.add_argument("--plot", type=Path, help="draw the section `operations` here")
    options = parser.parse_args()
    if options.plot and "operations" not in options.only:
        parser.error("--plot draws the section `operations`, so add that to --only.")
    jax.config.update("jax_enable_x64", True)
    is_fair = make_copies_fair()
    results: Row = {"jax": jax.__version__, "device": device_name(), "fair copy": is_fair}
    print(results)
    for name in options.only:
        print(f"\n{name}\n")
        try:
            results[name] = print_table(SECTIONS[name]())
        except ModuleNotFoundError as error:
            print(f"not run, as {error.name} is not installed")
    options.output.parent.mkdir(parents=True, exist_ok=True)
    options.output.write_text(json.dumps(results, indent=1))
    if options.plot:
        from _plot import draw

        draw(results["operations"], results["device"], options.plot)


if __name__ == "__main__":
    main()
