"""Answers from outside the library, and inputs to ask about."""

import ast
import itertools
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
from precise import fsum, mpfr, norm, sqrt

import esoc_jax as esoc

ROOT = Path(__file__).parent.parent

B = np.array([1.0, 7.0]), np.array([3.0, 4.0])
PROJECTED_B = np.array([3.0, 7.0]), np.array([1.8, 2.4])
JACOBIAN_AT_B = np.array(
    [
        [0.5, 0, 0.3, 0.4],
        [0, 1, 0, 0],
        [0.3, 0, 0.564, -0.048],
        [0.4, 0, -0.048, 0.536],
    ]
)

# One shape for each way that the kernels hold a row.
SHAPES = [(1, 2), (3, 3), (11, 33), (170, 70)]


def mixed_points(rng, n, p, q, dtype=np.float64):
    """Rows in all three cases."""
    w = rng.standard_normal((n, q))
    shape = rng.uniform(-0.5, 1.5, (n, 1)) + 0.5 * rng.standard_normal((n, p))
    shape[::4] = np.abs(shape[::4]) + rng.uniform(0, 2, shape[::4, :1].shape)
    shape[1::4] = np.where(shape[1::4] < 0, shape[1::4] / p, shape[1::4])
    z = (np.linalg.norm(w, axis=-1, keepdims=True) if q else 1) * shape
    return z.astype(dtype), w.astype(dtype)


def hard_rows(rng, p, q, dtype):
    """Every case at every scale; ties, clusters around the root, and masks."""
    z, w = mixed_points(rng, 24 if p + q < 500 else 6, p, q)
    top = 3 if dtype == np.float16 else 35
    scales = 10 ** np.linspace(-top, top - 1, len(z))[:, None]
    fives = np.tile(np.pad([3.0, 4.0], (0, q))[:q], (11, 1))
    cluster = 0.5 * (1 + 1e-7 * rng.integers(-9, 9, p))
    special = [
        *(np.full(p, value) for value in (5, 4, 0, -5 / p, np.inf)),
        np.append(1, np.full(p - 1, 3)),
        np.append(-4, cluster[1:]),
        np.append(-4.999, np.geomspace(1e-30, 5, p - 1)),
        np.append(1, np.full(p - 1, np.inf)),
        np.append(-np.inf, np.ones(p - 1)),
        np.append(0, np.full(p - 1, 2.5001)),
    ]
    return (
        np.vstack(a).astype(dtype) for a in ([z * scales, *special], [w * scales, fives])
    )


def distinct(*arrays):
    """The distinct tuples of entries, each with its count, so that long rows are quick."""
    columns = [np.asarray(a, np.float64) for a in arrays]
    order = np.lexsort(columns)
    table = np.stack([column[order] for column in columns], axis=1)
    starts = np.flatnonzero(np.append(True, (table[1:] != table[:-1]).any(axis=1)))
    starts = starts[: len(table)]
    return zip(
        table[starts].tolist(), np.diff(starts, append=len(table)).tolist(), strict=True
    )


def exact_root(z, w, a):
    """t and r of one row in 300-bit arithmetic, by sorting."""
    r = sqrt(fsum(k * mpfr(x) ** 2 for (x,), k in distinct(w)))
    if -np.inf in z:
        return mpfr(0), r
    t, top, bottom = r, r, mpfr(1)
    groups = sorted(distinct(z, a), key=lambda group: mpfr(group[0][0]) / group[0][1])
    for (entry, slope), k in groups:
        if entry >= slope * t:
            break
        top += k * mpfr(slope) * entry
        bottom += k * mpfr(slope) ** 2
        t = top / bottom
    return max(t, mpfr(0)), r


def worst_error(z, w, answer, *, dual=False, slopes=None):
    """The largest error of `answer` in units of eps times the contract's scale."""
    info = jax.numpy.finfo(answer[0].dtype)
    eps, tiny = float(info.eps), float(info.tiny)
    a = np.broadcast_to(1.0 if slopes is None else slopes, np.shape(z))
    arrays = (-z, -w, a, *answer) if dual else (z, w, a, *answer)
    rows = (np.atleast_2d(np.asarray(array, np.float64)) for array in arrays)
    worst = 0.0
    for zs, ws, slope_row, xs, us in zip(*rows, strict=True):
        t, r = exact_root(zs, ws, slope_row)
        ratio = (t / r if r else mpfr(1)) - dual
        firsts = (
            (got, max(s * t - entry, 0) if dual else max(entry, s * t))
            for (entry, s, got), _ in distinct(zs, slope_row, xs)
        )
        seconds = ((got, entry * ratio) for (entry, got), _ in distinct(ws, us))
        for got, exact in itertools.chain(firsts, seconds):
            if np.isnan(got):
                return np.inf
            if got != exact and abs(got - exact) > tiny:  # XLA flushes subnormals
                scale = max(r, abs(exact)) if dual or slopes is not None else r
                worst = max(
                    worst, float(abs(got - exact) / scale / eps) if scale else np.inf
                )
    return worst


def exact_distance(z, w):
    distances = []
    for zs, ws in zip(np.float64(z), np.float64(w), strict=True):
        t, r = exact_root(zs, ws, np.ones_like(zs))
        squares = (k * max(t - entry, 0) ** 2 for (entry,), k in distinct(zs))
        distances.append(float(sqrt(fsum(squares) + (r - t) ** 2)))
    return np.array(distances)


def exact_gradient(z, w):
    """Of the distance; and the larger of 1 and ‖w‖ over it, which scales its error."""
    gradients, conditions = [], []
    for zs, ws in zip(np.float64(z), np.float64(w), strict=True):
        t, r = exact_root(zs, ws, np.ones_like(zs))
        polar = [min(e - t, 0) for e in zs] + [e * (1 - t / r) for e in ws]
        length = norm(polar)
        is_flat = length in (0, np.inf)
        gradients.append([0 if is_flat else float(e / length) for e in polar])
        conditions.append([1 if is_flat else max(1, float(r / length))])
    return np.array(gradients), np.array(conditions)


def code_of(page, without=None):
    """Its examples, but for those that hold this text."""
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S)
    return "\n".join(each for each in blocks if not (without and without in each))


def manual_function(page, name, **imported):
    """A function as the manual prints it."""
    module, names = ast.parse(code_of(ROOT / "docs" / page)), {"np": np} | imported
    module.body = [each for each in module.body if getattr(each, "name", None) == name]
    exec(compile(module, page, "exec"), names)
    return names[name]


def run_python(code, **variables):
    """The exit status and the output of a new process."""
    variables = os.environ | {"JAX_PLATFORMS": "cpu"} | variables
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=variables
    )
    return result.returncode, result.stdout + result.stderr


def assert_contract(z, w, implementation, slopes=None):
    """Both projections are within 8 eps and in their cones, and x is not negative."""
    options = {"implementation": implementation, "slopes": slopes}
    x, u = esoc.project(z, w, **options)
    y, v = esoc.project_dual(-z, -w, **options)
    assert x.dtype == u.dtype == y.dtype == v.dtype == z.dtype
    assert worst_error(z, w, (x, u), slopes=slopes) <= 8
    assert worst_error(-z, -w, (y, v), dual=True, slopes=slopes) <= 8
    assert np.all(np.asarray(x, np.float64) >= 0) and np.all(np.asarray(y, np.float64) >= 0)
    assert np.all(esoc.contains(x, u, slopes=slopes))
    assert np.all(esoc.contains_dual(y, v, slopes=slopes))


def assert_close(actual, expected, tolerance=1e-12):
    """Compares pytrees, absolutely and relatively."""
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(
            np.asarray(a, np.float64),
            b,
            rtol=tolerance,
            atol=tolerance,
            equal_nan=False,
        )


def packed(function, p, **options):
    """`function` as a map between vectors [z, w]."""

    def wrapped(s):
        parts = jax.tree.leaves(function(s[..., :p], s[..., p:], **options))
        return jax.numpy.concatenate(parts, axis=-1)

    return wrapped


def finite_jacobian(function, s, step=1e-6):
    """Central differences; the last axis is the input's."""
    shifts = step * np.eye(len(s))
    differences = [
        np.asarray(function(s + e)) - np.asarray(function(s - e)) for e in shifts
    ]
    return np.stack(differences, axis=-1) / (2 * step)
