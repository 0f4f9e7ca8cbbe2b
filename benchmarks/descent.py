"""Draws the manual's powered descent.

python benchmarks/descent.py [FILE]
"""

import sys
from typing import Any

import _setup  # noqa: F401
import matplotlib.pyplot as plt
from reference import ROOT, code_of

SECONDS_SHOWN = 4  # of each start's velocity

if __name__ == "__main__":
    found: dict[str, Any] = {}
    exec(code_of(ROOT / "docs" / "cvxpy.md", without="jax.export"), found)
    figure, axes = plt.subplots(figsize=(7, 3.8), layout="constrained")
    axes.fill_between([-2000, 0, 2000], [1000, 0, 1000], color="0.9", label="too low")
    for start, path, fuel, status in zip(
        *(found[name] for name in ("starts", "paths", "fuel", "statuses")), strict=True
    ):
        (position, velocity), lands = start[:, ::2], status == found["Status"].SOLVED
        colour = "C0" if lands else "C3"
        axes.arrow(*position, *(SECONDS_SHOWN * velocity), color="0.3", head_width=30)
        axes.plot(*position, "o" if lands else "X", color=colour)
        label = f"fuel {fuel:.0f}" if lands else "infeasible"
        axes.annotate(label, position, (0, 8), textcoords="offset points", ha="center")
        if lands:
            axes.plot(path[:, 0], path[:, 2], ".-", color=colour, markersize=3, linewidth=1)
    axes.set(xlim=(-2000, 2000), ylim=(0, 1900), aspect="equal")
    axes.set(xlabel="range, m", ylabel="height, m")
    axes.set_title("A dot for each second. Arrows show the starting velocities.", size=10)
    axes.legend(loc="lower right")
    figure.savefig(sys.argv[1] if sys.argv[1:] else "docs/images/descent.png", dpi=110)
