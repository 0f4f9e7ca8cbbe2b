"""The robust support vector machines, on real data."""

from functools import partial

import jax
import numpy as np
import pytest
from problems.svm import KNOWN_OPTIMA, digits, train


@pytest.mark.costly
def test_robust_svms_on_the_digits():
    samples, labels = digits()
    signs = np.array([np.where(labels == digit, 1.0, -1.0) for digit, _ in KNOWN_OPTIMA])
    radii = np.array([radius for _, radius in KNOWN_OPTIMA])
    solution = jax.jit(jax.vmap(partial(train, samples)))(signs, radii)
    assert solution.success.all()
    np.testing.assert_allclose(solution.objective, list(KNOWN_OPTIMA.values()), rtol=1e-4)
