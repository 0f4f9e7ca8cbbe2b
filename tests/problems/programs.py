"""Whole programs, each a function and its arguments, whose kernels a GPU would launch."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from emulator.compiler import compile_for_gpu
from emulator.hlo import loops_around

import esoc_jax as esoc
from esoc_jax import cones
from esoc_jax.optax import projected_adam
from esoc_jax.solvers import solve_conic
from problems.points import points
from problems.products import MIXES, packed_points, step_of

ROWS = 2**16  # of a batch
Entry = tuple[Any, ...]


def bounded(z: Any, w: Any, lower: Any, upper: Any, max_norm: Any) -> Any:
    return esoc.project_bounded(z, w, lower=lower, upper=upper, max_norm=max_norm)


def with_vjp(function: Callable[..., Any]) -> Callable[..., Any]:
    def both(arguments: Any, cotangent: Any) -> Any:
        value, pull = jax.vjp(function, *arguments)
        return value, pull(cotangent)

    return both


def training_programs(p: int, q: int) -> dict[str, Entry]:
    point = z, w = points(ROWS, p, q)
    s, slopes = np.hstack(point), np.ones(p, np.float32)
    monotone = cones.MonotoneExtendedSecondOrder(p, q).project
    smoothed, turned = partial(esoc.project, smoothing=0.1), (z.T, w.T)

    limited = partial(bounded, lower=1.0, upper=3.0, max_norm=9.0)

    def in_slopes(point: Any, slopes: Any, cotangent: Any) -> Any:
        return with_vjp(lambda a: esoc.project(*point, slopes=a))((slopes,), cotangent)

    return {
        "project, with its VJP": (with_vjp(esoc.project), point, point),
        "axis=0, with its VJP": (with_vjp(partial(esoc.project, axis=0)), turned, turned),
        "smoothed": (smoothed, z, w),
        "smoothed, with its VJP": (with_vjp(smoothed), point, point),
        "gradient of a loss in distance": (
            jax.grad(lambda z, w: jnp.sum(esoc.distance(z, w) ** 2), (0, 1)),
            *point,
        ),
        "contains": (esoc.contains, z, w),
        "project, with its VJP in slopes": (in_slopes, point, slopes, point),
        "bounded": (limited, z, w),
        "bounded, with its VJP": (with_vjp(limited), point, point),
        "monotone": (monotone, s),
        "monotone, with its VJP": (with_vjp(monotone), (s,), s),
    }


def _with_scales(p: int, q: int) -> Entry:
    scales = np.linspace(0.5, 2, q, dtype=np.float32)
    return partial(esoc.project, scales=scales), *points(2**20 // (p + q), p, q)


def _on_product(name: str) -> Entry:
    cone = cones.Product(*MIXES[name]())
    return cone.project, packed_points(name, cone, 2**20)


BESIDE_THE_PLAIN_CONE: dict[str, Callable[[], Entry]] = {
    **{
        f"scales at {pq}": partial(_with_scales, *pq)
        for pq in [(1, 2), (21, 11), (100, 50)]
    },
    **{name: partial(_on_product, name) for name in MIXES},
}
ADAMS_CONES = {
    "one cone": cones.ExtendedSecondOrder(21, 11),
    "contacts": cones.Product(*MIXES["contacts"]()),
}


def adam_step(cone: cones.Cone, rows: int) -> Entry:
    optimizer = projected_adam(cone, 1e-2)
    params = np.random.default_rng(0).standard_normal((rows, cone.dim), np.float32)
    return partial(step_of, optimizer), params, optimizer.init(params), params


SOLVERS_CONES = {
    "60 inequalities": cones.Nonnegative(60),
    "L(50, 10)": cones.ExtendedSecondOrder(50, 10),
    **{
        f"{k} contacts": cones.Product(cones.Zero(2), *[cones.SecondOrder(3)] * k)
        for k in (8, 800)
    },
}


def step_and_verdict(cone: cones.Cone) -> list[tuple[int, int]]:
    """The kernels and open loops of a step of the interior point method, and of a round."""
    shapes = (20, 20), (20,), (cone.dim, 20), (cone.dim,)
    data = [np.ones((256, *shape), np.float32) for shape in shapes]
    program = compile_for_gpu(jax.vmap(partial(solve_conic, cone=cone)), *data)
    return loops_around(program.hlo, "esoc_barrier_step")[:2]
