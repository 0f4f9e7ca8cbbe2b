"""The figure of the manual's page on performance."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

SERIES = {
    "project": ("esoc.project", "#1f6fb2"),
    "xla": ('esoc.project, implementation="xla"', "#8fbbdd"),
    "sort": ("sorting in JAX", "#b0b0b0"),
}


def draw(rows: list[dict[str, Any]], path: Path) -> None:
    figure, axes = plt.subplots(figsize=(8, 3.6), layout="constrained")
    places = np.arange(len(rows))
    for i, (key, (label, colour)) in enumerate(SERIES.items()):
        ratios = [row[key] for row in rows]
        bars = axes.bar(places + 0.28 * (i - 1), ratios, 0.27, label=label, color=colour)
        axes.bar_label(bars, fmt="%.1f", fontsize=8)
    axes.axhline(1, color="black", linewidth=0.8, linestyle=":", zorder=0)
    axes.set_xticks(
        places, ["n = {:,}\np = {}, q = {}".format(*row["shape"]) for row in rows]
    )
    axes.tick_params(labelsize=8)
    axes.set(yscale="log", ylim=(0.3, None), ylabel="time / time of a copy")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=130)
