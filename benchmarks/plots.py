"""The look of the docs' plots."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

IMAGES = Path(__file__).parents[1] / "docs" / "images"
plt.switch_backend("agg")
plt.rcParams.update({"axes.grid": True, "grid.alpha": 0.3, "font.size": 9, "legend.fontsize": 8})


def panels(rows, columns):
    figure, axes = plt.subplots(rows, columns, figsize=(4.6 * columns, 3.7 * rows), layout="constrained")
    return figure, np.ravel(axes)


def points(axis, xs, estimates, label, colour, line=""):
    """Draw (value, low, high) triples, leaving out those with no event."""
    values, lows, highs = np.array(estimates, float).T
    seen = values > 0
    bars = [(values - lows)[seen], (highs - values)[seen]]
    axis.errorbar(
        np.array(xs)[seen], values[seen], bars, fmt=f"o{line}", ms=3, capsize=2, color=colour, label=label
    )
    axis.set_yscale("log")


def save(figure, name):
    IMAGES.mkdir(exist_ok=True)
    figure.savefig(IMAGES / name, dpi=90, metadata={"Software": None})
