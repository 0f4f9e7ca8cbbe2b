"""Runs a projection on the device at hand, times it, and checks it in NumPy."""

import re
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .._backends import native
from .._base.shapes import Pair
from .._functions.projection import project
from .timing import best_times, copy

_norm = partial(np.linalg.norm, axis=-1, keepdims=True)


class Trial(NamedTuple):
    ran: str  # the implementations in the compiled program
    seconds: float
    ratio: float  # to an elementwise function of the same arrays
    errors: dict[str, float]
    tolerance: int

    @property
    def worst(self) -> float:
        return float(np.max(list(self.errors.values())))  # unlike max, it keeps a NaN

    @property
    def passed(self) -> bool:
        return self.worst <= self.tolerance


def mixed_points(n: int, p: int, q: int) -> tuple[np.ndarray, np.ndarray]:
    """Seeded points: some in the cone, some that project to u = 0, and some between."""
    rng = np.random.default_rng(0)
    w = rng.standard_normal((n, q), np.float32)
    centre = rng.uniform(-0.5, 1.5, (n, 1)).astype(np.float32)
    return _norm(w) * (centre + 0.5 * rng.standard_normal((n, p), np.float32)), w


def optimality_errors(z: ArrayLike, w: ArrayLike, x: Array, u: Array) -> dict[str, float]:
    """How far (x, u) is from meeting each condition, in eps ‖w‖, worked in float64."""
    wide = [np.asarray(a, np.float64) for a in (z, w, x, u)]
    p, (start, end) = x.shape[-1], (np.concatenate(a, -1) for a in (wide[:2], wide[2:]))
    total: Any = partial(np.sum, axis=-1, keepdims=True)
    least: Any = partial(np.min, axis=-1, keepdims=True)
    y, v = np.split(end - start, [p], -1)
    violations = {
        "in the cone": _norm(wide[3]) - least(wide[2]),
        "residual in the dual cone": np.maximum(_norm(v) - total(y), -least(y)),
        "orthogonal": np.abs(total(end * (end - start))) / _norm(start),
    }
    unit = np.finfo(x.dtype).eps * _norm(wide[1])
    return {name: float(np.max(each / unit)) for name, each in violations.items()}


def _across(w: np.ndarray) -> np.ndarray:
    """A direction orthogonal to each w."""
    d = np.roll(w, 1, -1).astype(np.float64)
    return d - w * np.sum(d * w, -1, keepdims=True) / _norm(w.astype(np.float64)) ** 2


def _pullback_error(z: np.ndarray, w: np.ndarray, value: Pair, pulled: Pair) -> float:
    """The Jacobian takes the point to its projection, and shrinks what is across w as w."""
    x, u = (np.asarray(a, np.float64) for a in value)
    expected = np.concatenate([x, u + _across(w) * (_norm(u) / _norm(w))], -1)
    gap = np.abs(np.concatenate(pulled, -1) - expected)
    return float(np.max(gap / (np.finfo(z.dtype).eps * _norm(w))))


def _what_ran(lowered: jax.stages.Lowered) -> str:
    text = lowered.as_text(debug_info=True)
    names = sorted(set(re.findall(r"\besoc_(xla|native|pallas)\b", text)))
    if "native" in names:
        names[names.index("native")] += f" ({native.load().EsocVariant().decode()})"
    return " and ".join(names)


def try_out(
    n: int, p: int, q: int, implementation: str | None, backward: bool, copies: int = 1
) -> Trial:
    """The batch repeats n rows so many times, and their last copy is checked."""
    forward = partial(project, implementation=implementation)

    def ours(point: Pair, cotangent: Pair | None) -> tuple[Pair, Pair | None]:
        if cotangent is None:
            return forward(*point), None
        value, pull = jax.vjp(forward, *point)
        return value, pull(cotangent)

    def elementwise(point: Pair, cotangent: Pair | None) -> object:
        return copy(*point), cotangent and jax.tree.map(jax.lax.mul, point, cotangent)

    z, w = mixed_points(n, p, q)
    cotangent = (z.copy(), (w + _across(w)).astype(w.dtype)) if backward else None
    arguments = jax.tree.map(lambda a: jnp.tile(a, (copies, 1)), ((z, w), cotangent))
    lowered = jax.jit(ours).lower(*arguments)
    run = partial(lowered.compile(), *arguments)
    times = best_times({ours: run, copy: partial(jax.jit(elementwise), *arguments)}, 0.5)

    value, pulled = jax.tree.map(lambda a: a[-n:], run())
    errors = optimality_errors(z, w, *value)
    if backward:
        errors["derivative"] = _pullback_error(z, w, value, pulled)
    tolerance = 8 * (p + 1)  # the contract's bound, summed over y
    return Trial(
        _what_ran(lowered), times[ours], times[ours] / times[copy], errors, tolerance
    )
