"""Times CVXPY models as layers, beside cvxpylayers with its default back end and Moreau.

    python benchmarks/cvxpy_layers.py

Each time is that of a batch of 64 in float64, forward and backward in every parameter. The
default back end cannot be compiled. Moreau is, and runs with each of its factorizations.
"First" is the seconds that building our layer and its first gradient take. Each error is
the largest against CVXPY's own solves. A peer that raises is left out.

Run it with CVXPY 1.9.0. With 1.9.4, cvxpylayers 1.2.0 gets wrong answers from Moreau.
"""

import sys
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import cvxpylayers.jax
import jax
import jax.numpy as jnp
import moreau
import numpy as np
from _moreau import METHODS
from _setup import best_times, cases, size
from _table import Row, print_table
from problems import models

from esoc_jax.cvxpy import CvxpyLayer

BATCH = size(64, 2)
CASES = (
    (models.portfolio, 30),
    (models.nonnegative_least_squares, 20),
    (models.lasso, 30),
    (models.quadratic_program, 30),
    (models.transport, 10),
    (models.control, 20),
    (models.support_vector_machine, 10),
)


def gradient_of(layer: Callable[..., Any]) -> Callable[..., Any]:
    def loss(values: list[jax.Array]) -> tuple[jax.Array, jax.Array]:
        x = layer(*values)[0]
        return jnp.sin(x).sum(), x

    return jax.grad(loss, has_aux=True)


def solved_by_cvxpy(model: Any, values: list[jax.Array]) -> np.ndarray:
    (problem, parameters, variables), found = model, []
    for member in zip(*map(np.asarray, values), strict=True):
        for parameter, value in zip(parameters, member, strict=True):
            parameter.value = value
        problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
        found.append(variables[0].value)
    return np.array(found)


def compare(model: Callable[..., Any], n: int) -> Row:
    rng = np.random.default_rng(0)
    values = jax.device_put([models.draw(each, rng, (BATCH,)) for each in model(n)[1]])
    start = time.perf_counter()
    layers = {"esoc": jax.jit(gradient_of(CvxpyLayer(*model(n))))}
    jax.block_until_ready(layers["esoc"](values))
    first = time.perf_counter() - start
    for method in METHODS:
        settings = {"ipm_settings": moreau.IPMSettings(direct_solve_method=method)}
        peer = cvxpylayers.jax.CvxpyLayer(*model(n), "MOREAU", solver_args=settings)
        layers[method] = jax.jit(gradient_of(peer))
    if model is not models.quadratic_program:  # the default takes no parameter as P
        layers["default"] = gradient_of(cvxpylayers.jax.CvxpyLayer(*model(n)))
    expected, errors = solved_by_cvxpy(model(n), values), {}
    for name, layer in layers.items():
        with suppress(jax.errors.JaxRuntimeError):
            errors[name] = abs(jax.block_until_ready(layer(values))[1] - expected).max()
    times = best_times({name: partial(layers[name], values) for name in errors}, least=3)
    row = {
        "model": f"{model.__name__.replace('_', ' ')}, {n}",
        "ms": 1e3 * times["esoc"],
        "first": first,
        "error": f"{errors['esoc']:.0e}",
    }
    for peer, names in ("default", ["default"]), ("Moreau", METHODS):
        best = min(times.keys() & names, key=times.__getitem__, default=None)
        row[f"{peer} / ours"] = times[best] / times["esoc"] if best else "none"
        row[f"{peer}'s error"] = f"{errors[best]:.0e}" if best else ""
    return row


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    rows = print_table(compare(*case) for case in cases(CASES))
    sys.exit(not all(float(row["error"]) < 1e-4 for row in rows))
