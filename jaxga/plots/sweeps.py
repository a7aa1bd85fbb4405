"""The settings of a sweep side by side."""

from typing import Any

import numpy as np

from jaxga.plots.canvas import axes, choose_scale, literal
from jaxga.results.result import Result


def sweep(result: Result, ax: Any = None, *, log: bool | None = None) -> Any:
    """A box for each setting, from the lowest score to the highest; the best is highlighted."""
    comparison, ax = result.compare(), axes(ax)
    scores = [row[np.isfinite(row)] for row in comparison.scores]
    boxes = ax.boxplot(scores, whis=(0, 100), patch_artist=True, medianprops={"color": "0.1"})[
        "boxes"
    ]
    for index, box in enumerate(boxes):
        box.set(facecolor="C1" if index == comparison.best else "C0", alpha=0.7)
    labels = [
        ", ".join(f"{value:g}" for value in setting.values()) for setting in comparison.settings
    ]
    ax.set_xticks(range(1, len(labels) + 1), labels, rotation=60 if len(labels) > 8 else 0)
    choose_scale(ax, np.concatenate(scores), log)
    measure = "objective" if comparison.measure == "fun" else comparison.measure
    ax.set(
        xlabel=", ".join(comparison.settings[0]),
        ylabel=measure,
        title=literal(result.settings["title"]),
    )
    return ax
