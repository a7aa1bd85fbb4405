"""Fitting the curves in users' files. The command line and the dashboard are fronts to this."""

import collections
import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxga.fitting.api import fit
from jaxga.fitting.curves import Curve
from jaxga.fitting.files.diagnosis import check_response_form, conjugate_note, orient_diode
from jaxga.fitting.losses import parse_loss
from jaxga.fitting.models.diodes import PowerDiode
from jaxga.fitting.models.transfer import TransferFunction
from jaxga.fitting.outcome import Fit
from jaxga.fitting.preparation import usable_part
from jaxga.io.curves.measurement import Measurement
from jaxga.io.curves.reader import read_curves
from jaxga.io.options import ReadError, ReadOptions
from jaxga.io.sources import read_bytes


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
        return self.fault or (self.fit.message if self.fit else "")


def kind_of(model: Any) -> str:
    return "transfer" if isinstance(model, TransferFunction) else "diode"


def model_axes(model: Any, data: Measurement) -> tuple[np.ndarray, np.ndarray]:
    """The model's x and y; the power diode gives the voltage from the current."""
    return (data.y, data.x) if isinstance(model, PowerDiode) else (data.x, data.y)


def read_file(
    name: str, model: Any, options: ReadOptions, content: bytes | None = None
) -> list[Entry]:
    """A file that cannot be read gives one entry with the cause, and never an exception."""
    try:
        curves = read_curves(
            name, read_bytes(name) if content is None else content, kind_of(model), options
        )
        for curve in curves:
            if kind_of(model) == "transfer":
                check_response_form(curve)
            else:
                orient_diode(curve, model)
    except ReadError as error:
        return [Entry(name, fault=f"{name}: {error}")]
    return [Entry(name, curve) for curve in curves]


def fit_entries(entries: Iterable[Entry], model: Any, **options: Any) -> None:
    """Fit each entry that has data; curves that settle on the same model go in one batch."""
    loss = parse_loss(options.get("loss") or model.usual_loss)
    batches = collections.defaultdict(list)
    for entry in entries:
        if entry.data is None:
            continue
        x, y = model_axes(model, entry.data)
        usable = usable_part(Curve(x, y, np.ones(len(x))), model, loss)[0]
        settled = model.resolve([usable], loss)
        if isinstance(settled, TransferFunction):
            entry.data.notes += conjugate_note(usable, model.order)
        batches[settled].append((entry, x, y))
    for settled, batch in batches.items():
        members, xs, ys = zip(*batch, strict=True)
        for entry, each in zip(members, fit(settled, list(xs), list(ys), **options), strict=True):
            entry.fit = each
