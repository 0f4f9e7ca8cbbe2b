"""Runs one fused kernel on the GPU, and compares it with XLA. `check_gpu.py` calls this.

python scripts/gpu_kernels.py            # lists the names
python scripts/gpu_kernels.py NAME
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import esoc_jax as esoc
from esoc_jax import cones
from esoc_jax._dispatch.probe import verdicts

# A thread, a part of a warp, a warp and a block for each row.
TEAMS = (3, 2), (70, 30), (901, 37), (4099, 1001)
ROWS = 37
Case = tuple[Callable[..., Any], int, int]


def _packed(cone: cones.Cone, z: Any, w: Any, is_weighted: bool = False) -> Any:
    s = jnp.concatenate([z, w], axis=-1)
    return cone.project(s, weights=jnp.ones(cone.dim) if is_weighted else None)


def _with_a_pullback(function: Callable[..., Any], *point: Any) -> Any:
    value, pull = jax.vjp(function, *point)
    return value, pull(value)


def _functions() -> Iterator[tuple[str, Case]]:
    for p, q in TEAMS:
        yield f"project at {p}, {q}", (esoc.project, p, q)
    of_one_cone = {
        "decompose, slopes": lambda z, w: esoc.decompose(z, w, slopes=1 + z * z),
        "dual, bfloat16": lambda *a: esoc.project_dual(*(b.astype("bfloat16") for b in a)),
        "distance": esoc.distance,
        "contains": lambda z, w: jnp.where(esoc.contains(z, w), z[:, 0], 0),
        "axis=0": lambda z, w: esoc.project(z.T, w.T, axis=0),
        "smoothing": partial(esoc.project, smoothing=0.1),
        "bounds": partial(esoc.project_bounded, lower=0.5, upper=3.0, max_norm=2.0),
        "scales": lambda z, w: esoc.project(z, w, scales=np.linspace(1, 2, w.shape[1])),
    }
    for name, function in of_one_cone.items():
        yield name, (function, *TEAMS[1])
    yield "monotone", (partial(_packed, cones.MonotoneExtendedSecondOrder(9, 4)), 9, 4)
    sloped, wide = cones.ExtendedSecondOrder(2, 3, [0.5, 2]), cones.SecondOrder(5000)
    ragged = [cones.ExtendedSecondOrder(1 + i % 19, i % 31) for i in range(200)]
    products = {
        "whole rows": cones.Product(cones.Zero(2), sloped.dual, cones.Nonnegative(9)),
        "sections": cones.Product(*ragged[::2], *(each.dual for each in ragged[1::2])),
        "a wide factor": cones.Product(sloped, wide),
    }
    for name, cone in products.items():
        yield f"product, {name}", (partial(_packed, cone), 1, cone.dim - 1)
    cone = products["whole rows"]
    yield "product, weights", (partial(_packed, cone, is_weighted=True), 1, cone.dim - 1)


def _cases() -> Iterator[tuple[str, Case]]:
    for name, (function, p, q) in _functions():
        yield name, (function, p, q)
        if name not in ("contains", "product, weights"):
            yield f"{name}, with its VJP", (partial(_with_a_pullback, function), p, q)


CASES = dict(_cases())


def check(name: str) -> None:
    """Lowering has the probe try each kernel of the program on rows of every kind."""
    function, p, q = CASES[name]
    point = [jnp.ones((ROWS, width), jnp.float32) for width in (p, q)]
    lowered = jax.jit(function).lower(*point)
    if not verdicts._verdicts or not all(verdicts._verdicts.values()):
        raise SystemExit("A kernel failed its probe, or the default tried none.")
    jax.block_until_ready(lowered.compile()(*point))


if __name__ == "__main__":
    if sys.argv[1:]:
        check(sys.argv[1])
    else:
        print(*(f"- {name}" for name in CASES), sep="\n")
