"""Times the projections beside a copy and their peers; prints tables and writes JSON.

    python benchmarks/projection.py [--only SECTION ...] [--output FILE]

Rivals take turns in one process, and each figure is a ratio of their best times.
"""

import argparse
import json
import platform
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import _path  # noqa: F401
import jax
import numpy as np
from _peers import by_sorting, copy, cvxpy_projector, diffqcp_projector, isotonic_rows
from _timing import best_times, compiled
from problems.points import SIX_SHAPES, points

import esoc_jax as esoc
from esoc_jax import cones

Row = dict[str, Any]


def race(programs: dict[str, Callable[..., Any]], *arguments: Any) -> tuple[Row, Row]:
    """Times as multiples of the first's, and the second's cost to compile and in memory."""
    built = {name: compiled(program, *arguments) for name, program in programs.items()}
    times = best_times({name: run for name, (run, _) in built.items()}, seconds=1.5)
    (first, unit), *others = times.items()
    run, seconds = built[others[0][0]]
    temporaries = run.func.memory_analysis().temp_size_in_bytes
    ratios = {f"{first} ms": 1e3 * unit} | {name: time / unit for name, time in others}
    return ratios, {"compile s": seconds, "temp B/row": temporaries / len(arguments[0])}


def against_copy(divisor: int = 1, **options: str) -> Iterator[Row]:
    for n, p, q in SIX_SHAPES:
        z, w = points(n // divisor, p, q, **options)
        # The dual of -v poses the same equation as the projection of v.
        point = jax.device_put(((z, w), (-z, -w)))
        slopes = np.linspace(0.8, 1.2, p)
        programs = {
            "copy": lambda _, v: copy(*v[0]),
            "project": lambda _, v: esoc.project(*v[0]),
            "dual": lambda _, v: esoc.project_dual(*v[1]),
            "slopes": lambda _, v, a=slopes: esoc.project(*v[0], slopes=a),
        }
        ratios, costs = race(programs, point[0][0], point)
        ratios["slopes"] /= ratios["project"]
        yield {"shape": (len(z), p, q)} | ratios | costs


def portable() -> Iterator[Row]:
    programs = {
        "copy": copy,
        "xla": partial(esoc.project, implementation="xla"),
        "project": esoc.project,
        "sort": by_sorting,
    }
    if jax.default_backend() != "cpu" and "pallas" in esoc.implementations():
        programs["pallas"] = partial(esoc.project, implementation="pallas")
    for shape in SIX_SHAPES:
        ratios, costs = race(programs, *points(*shape))
        speedup = {"sort/project": ratios["sort"] / ratios["project"]}
        yield {"shape": shape} | ratios | speedup | costs


def gradients() -> Iterator[Row]:
    def elementwise(z: Any, w: Any, dx: Any, du: Any) -> Any:
        return copy(z, w), (z * dx, w * du)

    def value_and_vjp(z: Any, w: Any, dx: Any, du: Any) -> Any:
        value, pull = jax.vjp(esoc.project, z, w)
        return value, pull((dx, du))

    for shape in SIX_SHAPES:
        z, w = points(*shape)
        programs = {"elementwise": elementwise, "value and vjp": value_and_vjp}
        ratios, costs = race(programs, z, w, z + 1, w + 1)
        yield {"shape": shape} | ratios | costs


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
    base = {"n": 2**16, "p": 128, "q": 128}
    small, _ = compiled(esoc.project, *points(**base))
    for name, size in base.items():
        large, _ = compiled(esoc.project, *points(**base | {name: 10 * size}))
        times = best_times({"small": small, "large": large})
        yield {"ten times": name, "time": times["large"] / times["small"]}


def diffqcp() -> Iterator[Row]:
    n, p, q = SIX_SHAPES[0]
    for dtype in ("float32", "float64"):
        s = np.concatenate(points(n, p, q, dtype), axis=1)
        ours, theirs = cones.SecondOrder(p + q).project, diffqcp_projector(p + q)
        np.testing.assert_allclose(ours(s[:99]), theirs(s[:99]), atol=1e-5)
        yield {"dtype": dtype} | race({"project": ours, "diffqcp": theirs}, s)[0]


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


def monotone() -> Iterator[Row]:
    for n, p, q in SIX_SHAPES:
        z, w = points(n, p, q)
        s, cone = (
            np.concatenate([z, w], axis=1),
            cones.MonotoneExtendedSecondOrder(p, q),
        )
        times = best_times(
            {
                "copy": compiled(copy, z, w)[0],
                "project": compiled(cone.project, s)[0],
                "dual": compiled(cone.dual.project, -s)[0],
                "scipy": partial(isotonic_rows, z[:2048], w[:2048]),
            }
        )
        yield {
            "shape": (n, p, q),
            "project": times["project"] / times["copy"],
            "dual": times["dual"] / times["copy"],
            "SciPy/project": times["scipy"] * n / 2048 / times["project"],
        }


def product() -> Iterator[Row]:
    z, w = points(10_000, 3, 3)
    s = np.concatenate([z, w], axis=1).ravel()
    alike = [cones.ExtendedSecondOrder(3, 3) for _ in range(10_000)]
    alternating = [alike[0], cones.SecondOrder(6)] * 5000
    for name, factors in {"alike": alike, "alternating": alternating}.items():
        run, seconds = compiled(lambda s, k=factors: cones.Product(*k).project(s), s)
        times = best_times({"batched": compiled(esoc.project, z, w)[0], "product": run})
        ratio = times["product"] / times["batched"]
        yield {
            "10,000 cones": name,
            "against batched": ratio,
            "build and compile s": seconds,
        }


SECTIONS: dict[str, Callable[[], Iterator[Row]]] = {
    "float32": against_copy,
    "cached": partial(against_copy, 16),
    "float64": partial(against_copy, dtype="float64"),
    "geometric": partial(against_copy, kind="geometric"),
    "ties": partial(against_copy, kind="ties"),
    **{f.__name__: f for f in (gradients, portable, one_pair, growth, diffqcp, cvxpy)},
    **{f.__name__: f for f in (monotone, product)},
}


def print_table(name: str, rows: list[Row]) -> None:
    def cell(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return f"{value:.2f}" if value < 100 else f"{value:,.0f}"

    table = [list(rows[0]), *([cell(value) for value in row.values()] for row in rows)]
    if len(rows) == len(SIX_SHAPES):
        columns = np.array([list(row.values())[1:] for row in rows])
        means = np.prod(columns, axis=0) ** (1 / len(rows))
        table.append(["geometric mean", *map(cell, means)])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    print(f"\n{name}")
    for line in table:
        print("  ".join(map(str.rjust, line, widths)), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--output", type=Path, default=Path("build/projection.json"))
    parser.add_argument("--plot", type=Path, help="draw the section `portable` here")
    options = parser.parse_args()
    if options.plot and "portable" not in options.only:
        parser.error("--plot draws the section `portable`, so add that to --only.")
    jax.config.update("jax_enable_x64", True)
    device = f"{jax.devices()[0].device_kind} ({platform.machine()})"
    results: Row = {"jax": jax.__version__, "device": device}
    print(results)
    for name in options.only:
        try:
            results[name] = list(SECTIONS[name]())
        except ModuleNotFoundError as error:
            print(f"\n{name}: not run, as {error.name} is not installed")
            continue
        print_table(name, results[name])
    options.output.parent.mkdir(parents=True, exist_ok=True)
    options.output.write_text(json.dumps(results, indent=1))
    if options.plot:
        from _plot import draw

        draw(results["portable"], options.plot)


if __name__ == "__main__":
    main()
