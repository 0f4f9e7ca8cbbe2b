"""Projects a million pairs, checks the optimality conditions, and prints the speed."""

import sys
import time
from typing import Any

import jax
import numpy as np

from . import project
from ._backends import native

_PAIRS, _P, _Q = 1_000_000, 8, 8
_TOLERANCE = 8 * (_P + 1)  # in eps ‖w‖: the contract's bound, summed over y


def optimality_errors(z: Any, w: Any, x: Any, u: Any) -> dict[str, float]:
    """How far (x, u) is from meeting each condition, in eps ‖w‖, worked in float64."""
    unit = np.finfo(x.dtype).eps * np.linalg.norm(w, axis=-1)
    z, w, x, u = (np.asarray(a, np.float64) for a in (z, w, x, u))
    y, v = x - z, u - w
    size = np.linalg.norm(np.concatenate([z, w], axis=-1), axis=-1)
    violations = {
        "in the cone": np.linalg.norm(u, axis=-1) - x.min(axis=-1),
        "residual in the dual cone": np.maximum(
            np.linalg.norm(v, axis=-1) - y.sum(axis=-1), -y.min(axis=-1)
        ),
        "orthogonal": np.abs((x * y).sum(axis=-1) + (u * v).sum(axis=-1)) / size,
    }
    return {name: float(np.max(each / unit)) for name, each in violations.items()}


def main() -> int:
    rng = np.random.default_rng(0)
    w = rng.standard_normal((_PAIRS, _Q), np.float32)
    shape = rng.uniform(-0.5, 1.5, (_PAIRS, 1)) + 0.5 * rng.standard_normal((_PAIRS, _P))
    z = (np.linalg.norm(w, axis=-1, keepdims=True) * shape).astype(np.float32)
    point = jax.device_put((z, w))

    programs = jax.jit(project), jax.jit(lambda z, w: (z * 1.5, w * 1.5))
    best = [float("inf")] * 2
    for _ in range(10):
        for i, program in enumerate(programs):
            start = time.perf_counter()
            jax.block_until_ready(program(*point))
            best[i] = min(best[i], time.perf_counter() - start)

    device = jax.devices()[0]
    implementation = "xla"
    if device.platform == "cpu" and native.obstacle() is None:
        implementation = f"native ({native.load().EsocVariant().decode()})"
    print(f"{_PAIRS:,} pairs with p = {_P}, q = {_Q}, in float32")
    print(f"device: {device.device_kind}, implementation: {implementation}")
    print(f"{_PAIRS / best[0] / 1e6:.0f} million pairs a second,", end=" ")
    print(f"{best[0] / best[1]:.2f} times the time of a copy")
    errors = optimality_errors(z, w, *programs[0](*point))
    for name, error in errors.items():
        print(f"{name}: within {error:.1f} eps |w|")
    if all(error <= _TOLERANCE for error in errors.values()):
        print("The optimality conditions hold.")
        return 0
    print(f"FAILED: each must be within {_TOLERANCE}.", file=sys.stderr)
    return 1


if __name__ == "__main__":
    sys.exit(main())
