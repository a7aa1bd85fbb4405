"""Fitting the curves in users' files. The command line and the dashboard are fronts to this."""

import collections
import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxga.fitting.api import fit
from jaxga.fitting.curves import Curve
from jaxga.fitting.jobs import usable_parts
from jaxga.fitting.losses import parse_loss
from jaxga.fitting.models.base import Model
from jaxga.fitting.outcome import Fit
from jaxga.io.curves.measurement import Measurement
from jaxga.io.curves.reader import read_content
from jaxga.io.options import ReadError, ReadOptions
from jaxga.io.sources import read_bytes
from jaxga.plots.canvas import literal

_MOST_DOTS = 5000


@dataclasses.dataclass
class Entry:
    """One curve of one file, or the reason why the file gave none."""

    file: str
    data: Measurement | None = None
    fit: Fit | None = None
    fault: str = ""

    @property
    def title(self) -> str:
        return f"{self.file} [{self.data.name}]" if self.data and self.data.name else self.file

    @property
    def success(self) -> bool:
        return self.fit is not None and bool(self.fit.success)

    @property
    def message(self) -> str:
        return self.fault or (str(self.fit.message) if self.fit else "")

    def figure(self) -> Any:
        """The model's picture of the fit, as a Matplotlib figure."""
        from matplotlib.figure import Figure

        assert self.fit is not None and self.data is not None
        x, y = self.fit.model.axes(self.data)
        rows = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
        rows, figure = rows[:: len(rows) // _MOST_DOTS + 1], Figure(layout="constrained")
        with np.errstate(all="ignore"):
            self.fit.model.draw(figure, self.fit, x[rows], y[rows])
        figure.axes[0].legend(frameon=False)
        figure.suptitle(literal(self.title))
        return figure


def read_file(
    name: str, model: Model, options: ReadOptions, content: bytes | None = None
) -> list[Entry]:
    """A file that cannot be read gives one entry with the cause, and never an exception."""
    try:
        curves = read_content(
            name, read_bytes(name) if content is None else content, model.kind, options
        )
        for curve in curves:
            model.inspect(curve)
    except ReadError as error:
        return [Entry(name, fault=f"{name}: {error}")]
    return [Entry(name, curve) for curve in curves]


def fit_entries(entries: Iterable[Entry], model: Model, **options: Any) -> None:
    """Fit each entry that has data; curves that settle on the same model go in one batch."""
    loss = parse_loss(options.get("loss") or model.usual_loss)
    batches = collections.defaultdict(list)
    for entry in entries:
        if entry.data is None:
            continue
        x, y = model.axes(entry.data)
        usable = usable_parts([Curve(x, y, np.ones(len(x)))], model, loss)
        settled = model.resolve(usable.curves, loss)
        batches[settled].append((entry, x, y))
    for settled, batch in batches.items():
        members, xs, ys = zip(*batch, strict=True)
        for entry, each in zip(members, fit(settled, list(xs), list(ys), **options), strict=True):
            entry.fit = each
