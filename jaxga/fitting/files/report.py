"""Fitted files as text, as JSON values and as a table."""

import dataclasses
from typing import Any

import numpy as np

from jaxga.fitting.files.entries import Entry
from jaxga.fitting.outcome import Fit
from jaxga.io.text import printable, table

_COUNTS = ("points", "missing", "unusable")


def model_name(model: Any) -> str:
    settings = ", ".join(f"{name}={value}" for name, value in dataclasses.asdict(model).items())
    return type(model).__name__ + f"({settings})" * bool(settings)


def parameter_rows(fit: Fit) -> list[tuple[str, float, str, str, str]]:
    """Name, value, standard error, unit and any warning."""
    flags = np.select([~fit.identifiable, fit.at_bound], ["not identifiable", "on a bound"], "")
    return [
        (name, value, f"± {error:.2g}", fit.model.units.get(name.partition("[")[0], ""), str(flag))
        for name, value, error, flag in zip(fit.names, fit.values, fit.errors, flags, strict=True)
    ]


def headline(fit: Fit) -> str:
    used = fit.points - fit.missing - fit.unusable
    left_out = [
        f"{n:,} {why}"
        for n, why in ((fit.missing, "incomplete"), (fit.unusable, "unusable by this loss"))
        if n
    ]
    points = f"{used:,} of {fit.points:,} points" + f" ({', '.join(left_out)})" * bool(left_out)
    quality = (
        f"rms residual {np.sqrt(fit.rss / used):.4g}" if fit.success else f"failed: {fit.fault}"
    )
    return f"{model_name(fit.model)}, {fit.loss} loss, {points}, {quality}"


def as_text(entries: list[Entry]) -> str:
    blocks = []
    for entry in entries:
        lines = [printable(entry.title)]
        if entry.data is not None:
            lines += [f"  read  {printable(entry.data.account)}"]
            lines += [f"  note  {printable(note)}" for note in entry.data.notes]
        lines += [
            f"  fit   {headline(entry.fit)}" if entry.fit else f"  failed: {printable(entry.fault)}"
        ]
        if entry.fit is not None and entry.success:
            lines += ["      " + line for line in table(parameter_rows(entry.fit)).splitlines()]
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks)


def as_document(entry: Entry) -> dict[str, Any]:
    fit, data = entry.fit, entry.data
    document = {"file": entry.file, "curve": data.name if data else "", "success": entry.success}
    document |= {name: getattr(fit, name) if fit else 0 for name in _COUNTS}
    document |= {"status": fit.status if fit else "failed", "message": entry.message, "params": {}}
    if data is not None:
        document |= {"lines": data.lines, "columns": data.columns, "notes": data.notes}
    if fit is not None and entry.success:
        document |= {"params": fit.params, "stderr": fit.stderr, "rss": fit.rss, "cost": fit.cost}
        document |= {"model": model_name(fit.model), "loss": fit.loss}
        document |= {"names": fit.names, "correlation": fit.correlation}
    return document


def as_table(entries: list[Entry]) -> tuple[list[str], list[list[Any]]]:
    """A header and one row for each entry; parameters that an entry lacks are blank."""
    shown = ("file", "curve", "success", "status", *_COUNTS, "model", "loss", "rss")
    records = []
    for entry in entries:
        document = as_document(entry)
        record = {name: document.get(name) for name in shown}
        if entry.fit is not None and entry.success:
            for name, value, error in zip(
                entry.fit.names, entry.fit.values, entry.fit.errors, strict=True
            ):
                record |= {name: value, f"{name} stderr": error}
        records.append(record)
    header = list(dict.fromkeys(name for record in records for name in record))
    rows = [
        [*map(record.get, header), entry.message]
        for record, entry in zip(records, entries, strict=True)
    ]
    return [*header, "message"], rows
