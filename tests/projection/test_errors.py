"""Bad input is refused at trace time, by name."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import B

import esoc_jax as esoc

FUNCTIONS = [
    esoc.project,
    esoc.project_dual,
    esoc.decompose,
    esoc.distance,
    esoc.jacobian,
    esoc.solve_multiplier,
    esoc.contains,
    esoc.contains_dual,
]


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize(
    ("z", "w", "error", "message"),
    [
        (np.ones((8, 2)), np.ones((7, 2)), ValueError, r"batch shape \(8,\).*\(7,\)"),
        (1.0, B[1], ValueError, r"[zxy] is a scalar.*\[\.\.\., None\]"),
        (B[0], 1.0, ValueError, "[wuv] is a scalar"),
        (np.ones(0), B[1], ValueError, "p >= 1"),
        (B[0], 1j * B[1], TypeError, "[wuv] has the complex dtype"),
        (None, B[1], TypeError, "[zxy] is a NoneType"),
        (B[0].astype(jnp.float8_e5m2), B[1], TypeError, "too narrow"),
    ],
)
def test_bad_points(function, z, w, error, message):
    with pytest.raises(error, match=message):
        jax.eval_shape(function, z, w)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (esoc.project, {"implementation": "cuda"}, "implementation='cuda' is unknown"),
        (esoc.project, {"slopes": np.ones(3)}, r"slopes has shape \(3,\)"),
        (esoc.solve_multiplier, {"method": "secant"}, "method='secant' is unknown"),
        (esoc.solve_multiplier, {"max_steps": -1}, "max_steps is -1"),
        (esoc.contains, {"rtol": -1}, "rtol is -1"),
    ],
)
def test_bad_options(function, options, message):
    with pytest.raises(ValueError, match=message):
        function(*B, **options)


def test_limits_of_size():
    with pytest.raises(ValueError, match="p <= 16"):
        esoc.solve_multiplier(np.ones(17), B[1], "enumerate")
    with pytest.raises(ValueError, match="p and q up to 8192"):
        jax.eval_shape(lambda: esoc.project(np.ones(8193), B[1], implementation="pallas"))


@pytest.mark.parametrize("shapes", [((1,), (3,)), ((3, 2), (3, 2))])
def test_tangent_of_the_wrong_shape(shapes):
    J = esoc.jacobian(np.ones((2, 2)), B[1])
    assert repr(J) == "Jacobian(at z of shape (2, 2), w of shape (2, 2))"
    with pytest.raises(ValueError, match="dz and dw have shapes"):
        J.mv(*map(np.ones, shapes))


@pytest.mark.parametrize(
    "function",
    [
        partial(esoc.project_bounded, max_norm=1.0),
        partial(esoc.project, smoothing=0.1),
        partial(esoc.project, scales=2.0),
        esoc.project_dual,
    ],
)
def test_every_function_refuses_a_row_that_is_too_wide_for_pallas(function):
    with pytest.raises(ValueError, match="up to 8192"):
        jax.eval_shape(
            partial(function, implementation="pallas"), np.ones(2), np.ones(8193)
        )
