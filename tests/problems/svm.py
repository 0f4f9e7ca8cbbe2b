"""Robust support vector machines on the handwritten digits, as conic problems.

Minimize mean(ξ) with y_i (a_i·w + b) - 1 + ξ_i >= ρ ‖w‖ and ξ >= 0. The variables are
[w, b, ξ]. The data is the UCI set by Alpaydin and Kaynak that scikit-learn ships.
"""

from typing import Any

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from sklearn.datasets import load_digits

from esoc_jax import cones
from esoc_jax.solvers import ConicSolution, solve_conic

# Optima that CVXPY with Clarabel found, by (digit, radius).
KNOWN_OPTIMA = {
    (3, 0.1): 0.055334,
    (3, 0.3): 0.168872,
    (3, 0.5): 0.203673,
    (8, 0.1): 0.136874,
    (8, 0.3): 0.193656,
    (8, 0.5): 0.193656,
}


def digits() -> tuple[np.ndarray, np.ndarray]:
    pixels, labels = load_digits(return_X_y=True)
    return (pixels - pixels.mean(axis=0)) / 16, labels


def train(samples: Any, signs: Any, radius: Any, **options: Any) -> ConicSolution:
    n, d = samples.shape
    features = jnp.concatenate([samples, jnp.ones_like(samples[:, :1])], axis=1)
    cone = cones.ExtendedSecondOrder(n, d)

    def stack(margins: Any, u: Any, slack: Any) -> Any:
        return jnp.concatenate([margins, u, slack])

    def constraints(x: Any) -> Any:
        slack = x[d + 1 :]
        return -stack(signs * (features @ x[: d + 1]) + slack, radius * x[:d], slack)

    def factorize(weights: Any, shift: Any) -> Any:
        """The slacks' block is diagonal, so eliminating it leaves d + 1 unknowns."""
        zeros = jnp.zeros_like(signs), jnp.zeros_like(samples[0]), jnp.zeros_like(signs)
        on_margin, on_u, on_slack = jax.linear_transpose(stack, *zeros)(weights)
        compliance = 1 / (on_margin + on_slack + shift[d + 1 :])
        share = signs * on_margin * compliance
        schur = (features.T * (on_margin * (1 - on_margin * compliance))[None]) @ features
        schur += jnp.diag(shift[: d + 1] + jnp.pad(radius**2 * on_u, (0, 1)))
        inverse = jnp.linalg.inv(schur)

        def solve(rhs: Any) -> Any:
            head = inverse @ (rhs[: d + 1] - (share * rhs[d + 1 :]) @ features)
            tail = rhs[d + 1 :] * compliance - share * (features @ head)
            return jnp.concatenate([head, tail])

        return solve

    c = jnp.concatenate([jnp.zeros_like(features[0]), jnp.ones_like(signs) / n])
    A = lx.FunctionLinearOperator(constraints, jax.eval_shape(lambda: c))
    b = stack(-jnp.ones_like(signs), jnp.zeros_like(samples[0]), jnp.zeros_like(signs))
    options = {"factorize": factorize} | options
    return solve_conic(None, c, A, b, cones.Product(cone, cones.Nonnegative(n)), **options)
