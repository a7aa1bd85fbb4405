"""A fitted curve over its data, with the residuals. Each model picks one of these pictures."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxga.plots.canvas import axes

if TYPE_CHECKING:
    from jaxga.fitting.outcome import Fit


def _panels(figure: Any, rows: int, columns: int, size: tuple[float, float]) -> list[Any]:
    figure.set_size_inches(size)
    return [axes(ax) for ax in np.ravel(figure.subplots(rows, columns))]


def draw_plain(figure: Any, fit: "Fit", x: np.ndarray, y: np.ndarray) -> None:
    curve, residuals = _panels(figure, 1, 2, (9, 3.8))
    grid = np.linspace(x.min(), x.max(), 400)
    _pair(curve, (x, y), (grid, fit.predict(grid)), xlabel="x", ylabel="y")
    residuals.axhline(0, color="C1")
    residuals.plot(x, y - fit.predict(x), "o", markersize=3.5)
    residuals.set(xlabel="x", ylabel="residual")


def _pair(ax: Any, measured: Any, fitted: Any, **labels: Any) -> None:
    ax.plot(*measured, "o", markersize=3.5 if len(measured[0]) < 500 else 1, label="measured")
    ax.plot(*fitted, label="fitted")
    ax.set(**labels)


def draw_diode(
    figure: Any, fit: "Fit", x: np.ndarray, y: np.ndarray, marks: dict[str, np.ndarray]
) -> None:
    """Current against voltage, its logarithm or the power, and the residuals.

    `marks` says which points count little or nothing, under the reason.
    """
    linear, second, last = _panels(figure, 1, 3, (11, 3.8))
    grid = np.unique(np.r_[np.linspace(x.min(), x.max(), 400), x])
    turn = slice(None, None, -1 if fit.model.is_inverse else 1)
    (volts, amps), line = (x, y)[turn], (grid, fit.predict(grid))[turn]
    is_plain = ~np.any([np.zeros(len(x), bool), *marks.values()], axis=0)

    def panel(ax: Any, shown: Callable[..., np.ndarray], **labels: Any) -> None:
        heights = shown(volts, amps)
        measured = volts[is_plain], heights[is_plain]
        _pair(ax, measured, (line[0], shown(*line)), xlabel="voltage (V)", **labels)
        for (why, is_marked), colour in zip(marks.items(), ("C3", "C7", "C4"), strict=False):
            ax.plot(volts[is_marked], heights[is_marked], "x", color=colour, ms=4, label=why)

    panel(linear, lambda v, i: i, ylabel="current (A)")
    if fit.model.is_lit:
        panel(second, np.multiply, ylabel="power (W)")
    elif amps.any():
        sizes = {"ylabel": "size of the current (A)", "yscale": "log"}
        panel(second, lambda v, i: np.where(i != 0, np.abs(i), np.nan), **sizes)
        second.set_ylim(bottom=np.abs(amps[amps != 0]).min() / 5)
    predicted, name = fit.predict(x), "voltage" if fit.model.is_inverse else "current"
    if fit.loss.startswith("log"):
        residuals, label = np.log(y / predicted), "ln(measured / fitted)"
    elif fit.loss.startswith("relative"):
        residuals, label = (y - predicted) / np.abs(y), f"relative residual of the {name}"
    else:
        residuals, label = y - predicted, f"residual of the {name}"
    last.axhline(0, color="C1")
    last.plot(volts[is_plain], residuals[is_plain], "o", markersize=3.5 if len(x) < 500 else 1)
    last.set(xlabel="voltage (V)", ylabel=label)


def draw_response(figure: Any, fit: "Fit", x: np.ndarray, y: np.ndarray) -> None:
    """Bode and Nyquist plots."""
    panels = _panels(figure, 2, 2, (10, 6.6))
    order = np.argsort(x)
    order = order[x[order] > 0]
    x, y = x[order], y[order]
    grid = np.geomspace(x[0], x[-1], 800)
    line, predicted = fit.predict(grid), fit.predict(x)
    along = {"xlabel": "frequency (Hz)", "xscale": "log"}
    _pair(
        panels[0], (x, np.abs(y)), (grid, np.abs(line)), ylabel="magnitude", yscale="log", **along
    )
    phase = np.unwrap(np.angle(line))
    nearest = np.interp(x, grid, phase)  # measured phases go on the fitted curve's branch
    measured_phase = nearest + np.angle(y * np.exp(-1j * nearest))
    _pair(
        panels[2],
        (x, np.degrees(measured_phase)),
        (grid, np.degrees(phase)),
        ylabel="phase (degrees)",
        **along,
    )
    _pair(
        panels[1],
        (y.real, -y.imag),
        (line.real, -line.imag),
        xlabel="real part",
        ylabel="minus imaginary part",
    )
    panels[1].set_aspect("equal", "datalim")
    residuals = (y - predicted) / np.abs(y)
    panels[3].plot(x, residuals.real, "o-", x, residuals.imag, "s-", markersize=3, linewidth=0.6)
    panels[3].legend(["real", "imaginary"], frameon=False)
    panels[3].set(ylabel="relative residual", **along)
