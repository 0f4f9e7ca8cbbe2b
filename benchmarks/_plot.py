"""The figure of the manual's page on performance."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

SERIES = {
    "project": ("esoc.project", "#1f6fb2"),
    "xla": ('esoc.project, implementation="xla"', "#8fbbdd"),
    "sorting": ("sorting in JAX", "#b0b0b0"),
}


def draw(rows: list[dict[str, Any]], device: str, path: Path) -> None:
    figure, axes = plt.subplots(figsize=(9, 3.6), layout="constrained")
    places = np.arange(len(rows))
    for i, (key, (label, colour)) in enumerate(SERIES.items()):
        ratios = [row[key] for row in rows]
        bars = axes.bar(places + 0.3 * (i - 1), ratios, 0.29, label=label, color=colour)
        labels = [f"{ratio:.1f}" if ratio < 10 else f"{ratio:.0f}" for ratio in ratios]
        axes.bar_label(bars, labels, fontsize=8)
    axes.set_xticks(places, ["{1}, {2}".format(*row["n, p, q"]) for row in rows])
    axes.tick_params(labelsize=8)
    axes.set(yscale="log", ylim=(0.3, None), ylabel="time of the value / time of a copy")
    axes.set_xlabel(f"p, q  (float32, {device})")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=130)
