"""Fitting the curves in users' files. The command line and the dashboard are fronts to this."""

import collections
import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np

from jaxga.domains.base import BuiltIn, presenter
from jaxga.domains.catalogue import DOMAINS
from jaxga.fitting.curves import Curve
from jaxga.fitting.jobs import usable_parts
from jaxga.fitting.losses import parse_loss
from jaxga.fitting.outcome import Fit
from jaxga.fitting.spice import HEADING, identifier, require_netlists
from jaxga.io.curves import labels
from jaxga.io.curves.measurement import Measurement
from jaxga.io.curves.reader import read_content
from jaxga.io.options import ReadError, ReadOptions, flag_of
from jaxga.io.sources import read_bytes


@dataclasses.dataclass
class Entry:
    """One curve of one file, or the reason why the file gave none.

    Attributes:
        remarks: On the choice of the model, and on the device that the curve is part of.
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
    def labels(self) -> dict[str, Any]:
        return self.data.labels if self.data else {}

    @property
    def status(self) -> str:
        return str(self.fit.status) if self.fit else "failed"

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
    name: str, model: BuiltIn, options: ReadOptions, content: bytes | None = None
) -> list[Entry]:
    """A file that cannot be read gives one entry with the cause, and never an exception."""
    try:
        curves = read_content(
            name,
            read_bytes(name) if content is None else content,
            DOMAINS[model.kind].reading,
            options,
        )
        for curve in curves:
            model.inspect(curve)
    except ReadError as error:
        return [Entry(name, fault=f"{name}: {error}")]
    return [Entry(name, curve) for curve in curves]


def label_by_file(entries: Sequence[Entry]) -> None:
    """Numbers that differ between the files' names become labels, unless a file has its own."""
    names = list(dict.fromkeys(entry.file for entry in entries if entry.data))
    found = dict(zip(names, labels.in_file_names(names), strict=True))
    for entry in entries:
        if entry.data is not None:
            entry.data.labels = found[entry.file] | entry.data.labels


def fit_entries(
    entries: Iterable[Entry], models: Sequence[BuiltIn], *, is_named: bool, **options: Any
) -> None:
    """Fit each entry that has data, and keep the best of several models by `Fit.bic`.

    Args:
        is_named: The user chose the model, so no other may take its place.
        options: For `fit`.
    """
    label_by_file(read := [entry for entry in entries if entry.data is not None])
    if options.get(varied := models[0].varied) is not None:  # the files' values do not count
        for data in map(_data, read):
            data.notes = [note for note in data.notes if not note.endswith(flag_of(varied))]
    if is_named or options.get("shared"):
        tried = [_fitted(read, [model] * len(read), options) for model in models]
        for entry, fits in zip(read, zip(*tried, strict=True), strict=True):
            entry.ranking = sorted(fits, key=lambda each: each.bic) if len(fits) > 1 else []
            entry.fit = (entry.ranking or fits)[0]
    else:
        _fit_with_alternatives(read, models[0], options)
    for members in devices(read):
        fits = tuple(each.fit for each in members if each.fit)
        remarks = presenter(fits[0]).remarks_on(list(fits))
        for entry in members:
            entry.remarks += remarks


def _data(entry: Entry) -> Measurement:
    assert entry.data is not None
    return entry.data


def _fitted(entries: list[Entry], models: list[BuiltIn], options: dict[str, Any]) -> list[Fit]:
    """Curves that settle on the same model go in one batch."""
    batches = collections.defaultdict(list)
    for index, (entry, model) in enumerate(zip(entries, models, strict=True)):
        if not options.get("shared") and model.has_open_order:
            (x, y), loss = (
                model.axes(_data(entry)),
                parse_loss(options.get("loss") or model.usual_loss),
            )
            model = model.resolve(
                usable_parts([Curve(x, y, np.ones(len(x)))], model, loss).curves, loss
            )
        batches[model, _data(entry).sigma is None].append(index)
    fits: dict[int, Fit] = {}
    for (model, _), indices in batches.items():
        fitted = model.fitted([_data(entries[index]) for index in indices], **options)
        fits.update(zip(indices, fitted, strict=True))
    return [fits[index] for index in range(len(entries))]


def _fit_with_alternatives(entries: list[Entry], usual: BuiltIn, options: dict[str, Any]) -> None:
    remark = f"{{}} was fitted; --model {usual.name} prevents that".format
    firsts = [usual.alternative(_data(entry), None) or (usual, "") for entry in entries]
    fits, rivals = _fitted(entries, [model for model, _ in firsts], options), []
    for entry, (_, why), first in zip(entries, firsts, fits, strict=True):
        entry.fit = first
        if why:
            entry.remarks.append(remark(why))
        elif rival := usual.alternative(_data(entry), first):
            rivals.append((entry, first, *rival))
    seconds = _fitted([each[0] for each in rivals], [each[2] for each in rivals], options)
    for (entry, first, _, why), second in zip(rivals, seconds, strict=True):
        if second.success and (not first.success or second.bic < first.bic - 20):
            entry.fit = second
            entry.remarks.append(remark(why))


def devices(entries: Iterable[Entry]) -> Iterator[list[Entry]]:
    """The successes one by one, but together where they are a file's whole matrix."""
    by_file = collections.defaultdict(list)
    for entry in entries:
        if entry.success:
            by_file[entry.file].append(entry)
    for members in by_file.values():
        fits = [each.fit for each in members if each.fit]
        yield from ([members[index] for index in each] for each in presenter(fits[0]).devices(fits))


def as_library(entries: list[Entry]) -> str:
    """A model for each success, named after its file and curve."""
    groups = list(devices(entries))
    if not groups:
        raise ValueError("there is no successful fit to write for SPICE")
    first = groups[0][0].fit
    assert first is not None
    require_netlists(first.model)
    is_one_device = presenter(first).is_one_device(first)
    lines, taken = [HEADING], set()
    for members in groups[:1] if is_one_device else groups:
        entry = members[0]
        curve = entry.data.name if entry.data and len(members) == 1 and not is_one_device else ""
        name = stem = identifier(f"{PurePath(entry.file).stem} {curve}")
        number = 1
        while name.lower() in taken:  # SPICE ignores case
            name = f"{stem}_{(number := number + 1)}"
        taken.add(name.lower())
        fits = [each.fit for each in members if each.fit]
        lines += fits[0].model.netlists(fits, name)
    return "\n".join([*lines, ""])


def is_library(start: bytes) -> bool:
    """Whether a file that begins so was written by `as_library`, and may be replaced."""
    return not start or start.startswith(HEADING.encode())
