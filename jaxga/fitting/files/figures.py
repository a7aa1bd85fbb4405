"""A fitted curve over its data, with the residuals."""

from typing import Any

import numpy as np

from jaxga.fitting.files.entries import Entry, kind_of, model_axes
from jaxga.fitting.models.diodes import PowerDiode, SolarCell
from jaxga.plots.canvas import axes, literal

_MOST_DOTS = 5000


def draw(entry: Entry) -> Any:
    """I-V on linear and logarithmic axes, or Bode and Nyquist; the entry must have a good fit."""
    from matplotlib.figure import Figure

    assert entry.fit is not None and entry.data is not None
    x, y = model_axes(entry.fit.model, entry.data)
    rows = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    rows = rows[:: len(rows) // _MOST_DOTS + 1]
    is_transfer = kind_of(entry.fit.model) == "transfer"
    figure = Figure(figsize=(10, 6.6) if is_transfer else (11, 3.8), layout="constrained")
    panels = [axes(ax) for ax in np.ravel(figure.subplots(*((2, 2) if is_transfer else (1, 3))))]
    with np.errstate(all="ignore"):
        (_draw_transfer if is_transfer else _draw_diode)(panels, entry.fit, x[rows], y[rows])
    panels[0].legend(frameon=False)
    figure.suptitle(literal(entry.title))
    return figure


def _pair(ax: Any, measured: Any, fitted: Any, **labels: Any) -> None:
    ax.plot(*measured, "o", markersize=3.5 if len(measured[0]) < 500 else 1, label="measured")
    ax.plot(*fitted, label="fitted")
    ax.set(**labels)


def _draw_diode(panels: list[Any], fit: Any, x: np.ndarray, y: np.ndarray) -> None:
    is_inverse = isinstance(fit.model, PowerDiode)
    grid = np.unique(np.r_[np.linspace(x.min(), x.max(), 400), x])
    flip = slice(None, None, -1 if is_inverse else 1)
    measured, fitted = (x, y)[flip], (grid, fit.predict(grid))[flip]
    _pair(panels[0], measured, fitted, xlabel="voltage (V)", ylabel="current (A)")
    if isinstance(fit.model, SolarCell):
        _pair(
            panels[1],
            (x, x * y),
            (grid, grid * fitted[1]),
            xlabel="voltage (V)",
            ylabel="power (W)",
        )
    elif (measured[1] > 0).any():
        positive = [(volts, np.where(amps > 0, amps, np.nan)) for volts, amps in (measured, fitted)]
        _pair(
            panels[1],
            positive[0],
            positive[1],
            xlabel="voltage (V)",
            ylabel="current (A)",
            yscale="log",
        )
        panels[1].set_ylim(bottom=np.nanmin(positive[0][1]) / 5)
    predicted, name = fit.predict(x), "voltage" if is_inverse else "current"
    if fit.loss.startswith("log"):
        residuals, label = np.where(y > 0, np.log(y / predicted), np.nan), "ln(measured / fitted)"
    elif fit.loss.startswith("relative"):
        residuals, label = (y - predicted) / np.abs(y), f"relative residual of the {name}"
    else:
        residuals, label = y - predicted, f"residual of the {name}"
    panels[2].axhline(0, color="C1")
    panels[2].plot(measured[0], residuals, "o", markersize=3.5 if len(x) < 500 else 1)
    panels[2].set(xlabel="voltage (V)", ylabel=label)


def _draw_transfer(panels: list[Any], fit: Any, x: np.ndarray, y: np.ndarray) -> None:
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
