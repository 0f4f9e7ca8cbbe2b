"""A million pairs, and a robust classifier of real data, through the GPU's kernels."""

from functools import partial

import jax
import numpy as np
import pytest
from problems.svm import KNOWN_OPTIMA, digits, train

import esoc_jax as esoc
from esoc_jax._selfcheck import trial

pytestmark = [
    pytest.mark.only_for_a_gpu,
    pytest.mark.usefixtures("emulated_gpu"),
]


def test_a_million_pairs():
    z, w = trial.mixed_points(1_000_000, 8, 8)
    errors = trial.optimality_errors(z, w, *esoc.project(z, w, implementation="pallas"))
    assert max(errors.values()) <= 8 * (8 + 1)  # the contract's bound, summed over y


def test_a_robust_svm_on_the_digits():
    samples, labels = digits()
    signs = np.where(labels == 3, 1, -1)
    with esoc.default_implementation("pallas"):
        solve = jax.jit(partial(train, np.float32(samples)))
        found = solve(np.float32(signs), np.float32(0.3))
    assert found.success
    assert float(found.objective) == pytest.approx(KNOWN_OPTIMA[3, 0.3], rel=1e-3)
