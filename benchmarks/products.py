"""Times products of cones, and a few cliffs beside them, against the fair copy.

    python benchmarks/products.py [--only SECTION ...]

Rivals take turns in one process, and each figure is a ratio of their best times.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from _compiling import compiled
from _table import Row, print_table
from problems.points import points
from problems.products import MIXES, packed_points
from training import NUMBERS, backward, forward, optimizer_step, ratio

import esoc_jax as esoc
from esoc_jax import cones
from esoc_jax._selfcheck.timing import copy, device_name, make_copies_fair


def by_segment_sum(sizes: list[int]) -> Callable[[Any], Any]:
    """Second order cones of any sizes, as one would write them by hand."""
    labels, heads = np.repeat(np.arange(len(sizes)), sizes), np.cumsum(sizes) - sizes
    is_head = np.isin(np.arange(len(labels)), heads)

    def project(s: Any) -> Any:
        squares = jnp.where(is_head, 0, s * s)
        r = jnp.sqrt(
            jax.ops.segment_sum(squares, labels, len(sizes), indices_are_sorted=True)
        )
        t = jnp.clip((s[heads] + r) / 2, 0, r)
        return jnp.where(is_head, jnp.maximum(s, t[labels]), s * (t / r)[labels])

    return jax.vmap(project)


def products() -> Iterator[Row]:
    for name, make in MIXES.items():
        cone = cones.Product(*(factors := make()))
        s = packed_points(name, cone, NUMBERS)
        both, _, arguments = backward(cone.project, s)
        row = {
            "product": name,
            "first call with the VJP, s": compiled(both, *arguments)[1],
            "value": ratio(forward(cone.project, s)),
            "with its VJP": ratio(backward(cone.project, s)),
            "keep_params_in": ratio(optimizer_step(cone, s)),
            "segment_sum, with its VJP": "",
        }
        if all(isinstance(each, cones.SecondOrder) for each in factors):
            rival = by_segment_sum([each.dim for each in factors])
            row["segment_sum, with its VJP"] = ratio(backward(rival, s))
        yield row


def read_next() -> Iterator[Row]:
    """Streamed results are not in the cache for the operation that follows."""

    def then_summed(function: Callable[..., Any], *point: Any) -> Any:
        return [a.sum() for a in jax.lax.optimization_barrier(function(*point))]

    for p, q in ((3, 3), (21, 11), (200, 48)):
        sizes = {
            f"{4 * n >> 20} MB": n // (p + q) + 1
            for n in (NUMBERS // 8, NUMBERS // 4, NUMBERS)
        }
        rivals = partial(then_summed, esoc.project), partial(then_summed, copy)
        yield {"p, q": (p, q)} | {
            k: ratio((*rivals, points(n, p, q))) for k, n in sizes.items()
        }


def few_long_rows() -> Iterator[Row]:
    """`axis=1`, over transposing first."""

    def transposing(z: Any, w: Any) -> Any:
        return [a.swapaxes(1, 2) for a in esoc.project(z.swapaxes(1, 2), w.swapaxes(1, 2))]

    for outer, width in ((1, 8192), (1, 512), (16, 8192), (256, 512)):
        row: Row = {"outer, width": (outer, width)}
        for inner in (2, 8, 16, 64):
            point = points(outer * inner, width, width)
            slabs = tuple(a.reshape(outer, inner, width).swapaxes(1, 2) for a in point)
            row[f"inner={inner}"] = ratio(
                (partial(esoc.project, axis=1), transposing, slabs)
            )
        yield row


SECTIONS = {each.__name__: each for each in (products, read_next, few_long_rows)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    options, is_fair = parser.parse_args(), make_copies_fair()
    print(f"{device_name()}, JAX {jax.__version__}, fair copy: {is_fair}")
    for name in options.only:
        print(f"\n{name}\n")
        print_table(SECTIONS[name]())
