"""Fitting the curves in users' files. The command line and the dashboard are fronts to this."""

import collections
import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxga.fitting.api import fit
from jaxga.fitting.curves import Curve
from jaxga.fitting.export import is_whole_matrix, passivity_violations
from jaxga.fitting.jobs import usable_parts
from jaxga.fitting.losses import parse_loss
from jaxga.fitting.models.base import Model
from jaxga.fitting.models.transfer import TransferFunction
from jaxga.fitting.outcome import Fit
from jaxga.io.curves.measurement import Measurement
from jaxga.io.curves.reader import read_content
from jaxga.io.options import ReadError, ReadOptions
from jaxga.io.sources import read_bytes


@dataclasses.dataclass
class Entry:
    """One curve of one file, or the reason why the file gave none.

    Attributes:
        remarks: On the choice of the model, and on passivity.
        ranking: Where several models were tried, the fit of each, the best first.
    """

    file: str
    data: Measurement | None = None
    fit: Fit | None = None
    fault: str = ""
    remarks: list[str] = dataclasses.field(default_factory=list)
    ranking: list[Fit] = dataclasses.field(default_factory=list)

    @property
    def title(self) -> str:
        return f"{self.file} [{self.data.name}]" if self.data and self.data.name else self.file

    @property
    def success(self) -> bool:
        return self.fit is not None and bool(self.fit.success)

    @property
    def has_values(self) -> bool:
        """A poor fit is still shown, so that one can see what is wrong."""
        return self.success or (self.fit is not None and bool(self.fit.is_poor))

    @property
    def message(self) -> str:
        return self.fault or (str(self.fit.message) if self.fit else "")

    @property
    def notes(self) -> list[str]:
        """They name options as the command's flags."""
        of_fit = self.fit.details.remarks if self.fit else ()
        return [*(self.data.notes if self.data else ()), *self.remarks, *of_fit]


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


def fit_entries(
    entries: Iterable[Entry], models: Sequence[Model], *, is_named: bool, **options: Any
) -> None:
    """Fit each entry that has data, and keep the best of several models by `Fit.bic`.

    Args:
        is_named: The user chose the model, so no other may take its place.
        options: For `fit`.
    """
    read = [entry for entry in entries if entry.data is not None]
    if options.get("temperature") is not None:
        for data in filter(None, (entry.data for entry in read)):
            data.notes = [note for note in data.notes if not note.endswith("--temperature")]
    if is_named or options.get("shared"):
        tried = [_fitted(read, [model] * len(read), options) for model in models]
        for entry, fits in zip(read, zip(*tried, strict=True), strict=True):
            entry.ranking = sorted(fits, key=lambda each: each.bic) if len(fits) > 1 else []
            entry.fit = (entry.ranking or fits)[0]
    else:
        _fit_with_alternatives(read, models[0], options)
    for members in networks(read):
        _note_passivity(members)


def _data(entry: Entry) -> Measurement:
    assert entry.data is not None
    return entry.data


def _fitted(entries: list[Entry], models: list[Model], options: dict[str, Any]) -> list[Fit]:
    """Curves that settle on the same model go in one batch."""
    batches = collections.defaultdict(list)
    for index, (entry, model) in enumerate(zip(entries, models, strict=True)):
        if not options.get("shared"):
            (x, y), loss = (
                model.axes(_data(entry)),
                parse_loss(options.get("loss") or model.usual_loss),
            )
            model = model.resolve(
                usable_parts([Curve(x, y, np.ones(len(x)))], model, loss).curves, loss
            )
        batches[model].append(index)
    fits: dict[int, Fit] = {}
    for model, indices in batches.items():
        fitted = fit(model, [_data(entries[index]) for index in indices], **options)
        fits.update(zip(indices, fitted, strict=True))
    return [fits[index] for index in range(len(entries))]


def _fit_with_alternatives(entries: list[Entry], usual: Model, options: dict[str, Any]) -> None:
    firsts = [usual.alternative(_data(entry), None) or usual for entry in entries]
    doubtful, rivals = [], []
    for entry, model, first in zip(entries, firsts, _fitted(entries, firsts, options), strict=True):
        entry.fit = first
        if model is not usual:
            entry.remarks.append(_instead(model, usual))
        elif rival := usual.alternative(_data(entry), first):
            doubtful.append(entry)
            rivals.append(rival)
    for entry, second in zip(doubtful, _fitted(doubtful, rivals, options), strict=True):
        assert entry.fit is not None
        if second.success and (not entry.success or second.bic < entry.fit.bic - 20):
            entry.fit = second
            entry.remarks.append(_instead(second.model, usual))


def _instead(chosen: Any, usual: Model) -> str:
    reason = (
        "the cell is lit, so the solar model" if chosen.is_lit else "the diode leaks, so a shunt"
    )
    return f"{reason} was fitted; --model {usual.name} prevents that"


def networks(entries: Iterable[Entry]) -> Iterator[list[Entry]]:
    """The successes one by one, but together where they are a file's whole matrix."""
    by_file = collections.defaultdict(list)
    for entry in entries:
        if entry.success:
            by_file[entry.file].append(entry)
    for members in by_file.values():
        fits = [each.fit for each in members if each.fit]
        is_matrix = isinstance(fits[0].model, TransferFunction) and is_whole_matrix(fits)
        yield from [members] if is_matrix else ([each] for each in members)


def _note_passivity(members: list[Entry]) -> None:
    fits = [each.fit for each in members if each.fit]
    row, column = fits[0].details.entry or (0, 0)
    is_network = fits[0].details.quantity and (len(fits) > 1 or row == column)
    if not (is_network and isinstance(fits[0].model, TransferFunction)):
        return
    if bands := passivity_violations(fits, None, None):
        listed = ", ".join(f"{low:.4g} to {high:.4g}" for low, high in bands[:4])
        more = f", and in {len(bands) - 4} more bands" * (len(bands) > 4)
        for each in members:
            each.remarks.append(f"the fitted model is not passive from {listed} Hz{more}")
