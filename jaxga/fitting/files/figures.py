"""Pictures of fitted files, as Matplotlib figures."""

import dataclasses
from typing import Any

import numpy as np

from jaxga.fitting.files.entries import Entry
from jaxga.plots.canvas import axes, literal

_MOST_DOTS, _MOST_NAMED = 5000, 12


def _new_figure() -> Any:
    from matplotlib.figure import Figure

    return Figure(layout="constrained")


def _points(entry: Entry, most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows to draw, and their x and y."""
    assert entry.fit is not None and entry.data is not None
    x, y = entry.fit.model.axes(entry.data)
    rows = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    rows = rows[:: len(rows) // most + 1]
    return rows, x[rows], y[rows]


def figure_of(entry: Entry) -> Any:
    """The model's own picture, with mended signs and with the points that count little marked."""
    assert entry.fit is not None
    (rows, x, y), details, figure = _points(entry, _MOST_DOTS), entry.fit.details, _new_figure()
    x, y = details.signs[0] * x, details.signs[1] * y - details.offset
    marks = {why: np.isin(rows, those) for why, those in details.left_out.items()}
    marks["in the noise"] = np.abs(y) < 3 * details.noise
    marks = {why: is_marked for why, is_marked in marks.items() if is_marked.any()}
    fit = dataclasses.replace(entry.fit, details=details.noting(signs=(1, 1)))
    with np.errstate(all="ignore"):
        fit.model.draw(figure, fit, x, y, **({"marks": marks} if marks else {}))
    figure.axes[0].legend(frameon=False)
    figure.suptitle(literal(entry.title) + ", a poor fit" * bool(fit.is_poor))
    return figure


def overlay(entries: list[Entry]) -> Any:
    """All curves and their fits on one pair of axes."""
    shown, figure = [entry for entry in entries if entry.has_values], _new_figure()
    figure.set_size_inches(10, 4.6)
    ax = axes(figure.add_subplot())
    for number, entry in enumerate(shown):
        assert entry.fit is not None
        _, x, y = _points(entry, 200)
        x, y, model = np.sort(x), y[np.argsort(x)], entry.fit.model
        label = literal(entry.title, 40).lstrip("_") if len(shown) <= _MOST_NAMED else None
        for values, style, name in ((y, ".", None), (entry.fit.predict(x), "-", label)):
            along, up = (values, x) if getattr(model, "is_inverse", False) else (x, values)
            ax.plot(along, np.abs(up), style, color=f"C{number % 10}", markersize=4, label=name)
    if model.kind == "diode":
        ax.set(xlabel="voltage (V)", ylabel="size of the current (A)")
    else:
        ax.set(xlabel="frequency (Hz)", ylabel="magnitude", xscale="log")
    ax.set_yscale("log", nonpositive="mask")
    if len(shown) <= _MOST_NAMED:
        figure.legend(loc="outside right upper", frameon=False)
    return figure
