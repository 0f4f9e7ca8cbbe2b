"""Draws the paths of Adam with a Euclidean projection, and of `projected_adam`.

python benchmarks/adams.py [FILE]
"""

import sys
from typing import Any

import cvxpy as cp
import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
from _setup import size

from esoc_jax import cones
from esoc_jax.optax import keep_params_in, projected_adam

CONE, STEPS = cones.SecondOrder(2), size(3000, 30)
WEIGHTS, TARGET, START = np.float32([[1, 6], [-1, 2], [2.6, 0.2]])


def path(optimizer: optax.GradientTransformation) -> np.ndarray:
    def step(carry: Any, _: None) -> Any:
        s, state = carry
        updates, state = optimizer.update(2 * WEIGHTS * (s - TARGET), state, s)
        return (optax.apply_updates(s, updates), state), s

    return np.asarray(jax.lax.scan(step, (START, optimizer.init(START)), length=STEPS)[1])


def optimum() -> np.ndarray:
    s = cp.Variable(2)
    cp.Problem(cp.Minimize(WEIGHTS @ cp.square(s - TARGET)), [s[0] >= cp.abs(s[1])]).solve()
    return s.value


if __name__ == "__main__":
    rate, best = optax.cosine_decay_schedule(0.01, STEPS), optimum()
    optimizers = {
        "adam, then keep_params_in": optax.chain(optax.adam(rate), keep_params_in(CONE)),
        "projected_adam": projected_adam(CONE, rate),
    }
    figure, axes = plt.subplots(figsize=(5.5, 4), layout="constrained")
    grid = np.stack(np.meshgrid(np.linspace(0, 2.8, 99), np.linspace(0, 2.2, 99)), axis=-1)
    loss = (WEIGHTS * (grid - TARGET) ** 2).sum(axis=-1)
    levels = (WEIGHTS * (best - TARGET) ** 2).sum() * 1.4 ** np.arange(-4, 6)
    axes.contour(*grid.transpose(2, 0, 1), loss, levels, colors="0.75", linewidths=0.7)
    axes.fill([0, 2.8, 2.8], [0, 0, 2.8], color="0.93", zorder=0, label="the cone")
    for (name, optimizer), style in zip(optimizers.items(), ("-", "--"), strict=True):
        points = path(optimizer)
        axes.plot(*points.T, style, marker="o", markevery=[-1], label=name, linewidth=2)
        print(f"{name} ends at {points[-1]}, and the optimum is {best}.")
    axes.plot(*best, "k+", markersize=16, label="CVXPY's optimum")
    axes.set(xlim=(0, 2.8), ylim=(0, 2.2), xlabel="x", ylabel="u", aspect="equal")
    axes.set_title("(x + 1)² + 6 (u - 2)² over x ≥ |u|")
    axes.legend(loc="upper left", fontsize=8)
    figure.savefig(sys.argv[1] if sys.argv[1:] else "docs/images/adams.png", dpi=110)
