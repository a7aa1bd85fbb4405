"""Telling apart the sweeps that are stacked in one table, and the temperature of each."""

import difflib
import itertools
import math
import re
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from jaxga.io.curves.columns import Column
from jaxga.io.tables import Table, lines_of
from jaxga.io.units import plain

_LABELS = re.compile(
    r"cycle|zyklus|sample|specimen|probe|device|\bdut|diode|cell|wafer|\bdie\b|\bsite|\bid\b|name"
    r"|label|\brun\b|curve|trace|series|sweep|scan|segment|loop|repeat|\bstep\b|batch|spectrum"
    r"|index|\bidx\b",
    re.IGNORECASE,
)
# Under these, other values are other curves even where they follow on from each other.
_DEVICES = re.compile(r"sample|specimen|device|\bdut|diode|wafer|\bdie\b|\bsite|curve|index", re.I)
_FEWEST_POINTS = 3
# Temperatures closer than this belong to one sweep; a thermometer never reads quite the same.
_KELVIN_APART = 1.0
_ZERO_CELSIUS = 273.15
# Without a unit, a lower number is taken as Celsius and a higher one as kelvin.
_LOWEST_BARE_KELVIN = 200
_NUMBER = r"(?<![\w.])([-+]?\d+(?:[.,]\d+)?)"
_UNIT = r"(?:°\s?|deg(?:rees?)?\.?\s?|o)?(?P<unit>[CF]|(?i:celsius|kelvin)|K)(?![A-Za-zΩ])"
_NAME = r"(?i:temp(?:erature?|eratura)?|t(?:amb|a|j|chuck|sample|set)?)"
_BRACKETED = rf"(?:\s*[(\[/]\s*{_UNIT.replace('unit', 'before')}\s*[)\]]?)?"
_NAMED = re.compile(
    rf"(?<![A-Za-z])(?P<name>{_NAME})\.?{_BRACKETED}[\s:=,;_\"]*([-+]?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)\s*(?:{_UNIT})?(?![\w.])"
)
_BARE = re.compile(rf"{_NUMBER}\s*{_UNIT}")
_COLUMN = re.compile(
    rf"(?:[A-Za-z]+[\s_])?(?P<name>{_NAME})\.?(?:[\s_(\[/]+(?:in\s)?{_UNIT}[)\]]?)?"
)
_IN_NAME = re.compile(
    r"(?P<minus>(?<![^\W_])(?:-|m|n|neg|minus_?)|(?<=T)[-m])?(?<![\d.])(?P<number>\d{1,3}(?:[.p]\d+)?)"
    r"[ _]?(?P<unit>(?i:(?:°|deg_?|o)?c)|K)(?![A-Za-z\d])"
)


class Temperature(NamedTuple):
    kelvin: float
    is_unit_assumed: bool
    source: str = "the file"

    @property
    def note(self) -> str:
        assumed = " (it has no unit, so that was assumed)" * self.is_unit_assumed
        return (
            f"{self.source} gives a temperature of {self.kelvin:.6g} K{assumed}; see --temperature"
        )


class Stretch(NamedTuple):
    """Some rows of a table, counted among those that were read."""

    rows: np.ndarray
    name: str
    temperature: Temperature | None
    labels: dict[str, float | str]


def sweeps(
    table: Table,
    others: list[Column],
    rows: np.ndarray,
    swept: np.ndarray,
    splits: bool,
    notes: list[str],
) -> list[Stretch]:
    """Split by any column that labels the sweeps, and then wherever a sweep starts again.

    Args:
        others: The columns that are not part of the curve.
        rows: The table's rows that were read.
        swept: The voltage of each, or the logarithm of its frequency.
        notes: They gain one for rows whose label seems to be misspelt.
    """
    parts, odd = [np.arange(len(rows))], set[int]()
    if splits:
        for column in others:
            if (keys := _keys(table, column, rows)) is not None:
                mended = _without_strays(keys)
                split = [each for part in parts for each in _by_key(part, mended, swept, column)]
                if (
                    len(strays := rows[mended != keys])
                    and column_unit(column.label) is None
                    and _is_label(column)
                ):
                    odd.update(strays.tolist())
                    lines = lines_of(table.rows[row].line for row in strays)
                    notes.append(
                        f"{lines} has another {column.label[:30]!r} than the rows around it, and "
                        "stays with them"
                    )
                parts = split
        parts = [each for part in parts for each in _by_restart(part, swept)]
    usual = [part[~np.isin(rows[part], list(odd))] for part in parts]
    usual = [kept if len(kept) else part for kept, part in zip(usual, parts, strict=True)]
    constant = [each for each in others if _is_constant_within(table, each, rows, usual)]
    telling = [c for c in constant if len({_text(table, rows[p[0]], c) for p in usual}) > 1]
    found = []
    for part, labelled in zip(parts, usual, strict=True):
        first = rows[labelled[0]] if len(part) else 0
        name = ", ".join(f"{c.label} = {_text(table, first, c)}".lstrip("= ") for c in telling[:4])
        labels = {c.label or f"column {c.number}": _label(table, first, c) for c in constant}
        found.append(Stretch(part, name, _temperature(table, others, rows[part]), labels))
    return found


def _label(table: Table, row: int, column: Column) -> float | str:
    (number,) = _numbers(table, column, np.array([row]))
    return float(number) if np.isfinite(number) else _text(table, row, column)


def _text(table: Table, row: int, column: Column) -> str:
    text = "".join(table.rows[row].texts[column.place : column.place + 1])
    cell = table.cells[row][column.place] if text else None
    return f"{cell:.6g}" if isinstance(cell, float) else text[:40]


def _numbers(table: Table, column: Column, rows: np.ndarray) -> np.ndarray:
    cells = (table.cells[row][column.place : column.place + 1] or [None] for row in rows)
    return np.array([cell if isinstance(cell, float) else np.nan for (cell,) in cells])


def _keys(table: Table, column: Column, rows: np.ndarray) -> np.ndarray | None:
    """A label for each row, if this column is one that labels sweeps."""
    if column_unit(column.label) is not None:
        values = _numbers(table, column, rows)
        levels = np.unique(values[np.isfinite(values)])
        return np.searchsorted(levels[1:][np.diff(levels) > _KELVIN_APART], values, "right")
    if column.role or not (_is_label(column) or table.is_stepwise(column.place)):
        return None
    # A label may stand only in the first row of its sweep.
    texts = np.array([_text(table, row, column) for row in rows])
    return texts[np.maximum.accumulate(np.where(texts != "", np.arange(len(texts)), 0))]


def _is_label(column: Column) -> bool:
    return bool(_LABELS.search(column.label.replace("_", " ")))


def _without_strays(keys: np.ndarray) -> np.ndarray:
    """A label that one or two rows have, among labels that many have, is a slip of the pen."""
    _, places, counts = np.unique(keys, return_inverse=True, return_counts=True)
    is_usual = counts[places] >= _FEWEST_POINTS
    if is_usual.all() or is_usual.mean() < 0.8:
        return keys
    kept, mended = np.flatnonzero(is_usual), keys.copy()
    for row in np.flatnonzero(~is_usual):
        near = keys[kept[np.clip(np.searchsorted(kept, row) - np.array([1, 0]), 0, len(kept) - 1)]]
        stray = str(keys[row]).lower()
        mended[row] = max(
            near, key=lambda each: difflib.SequenceMatcher(None, stray, str(each).lower()).ratio()
        )
    return mended


def _by_key(part: np.ndarray, keys: np.ndarray, x: np.ndarray, column: Column) -> list[np.ndarray]:
    _, firsts, places = np.unique(keys[part], return_index=True, return_inverse=True)
    if not 1 < len(firsts) <= len(part) // _FEWEST_POINTS:
        return [part]
    groups = np.split(part[np.argsort(places, kind="stable")], np.cumsum(np.bincount(places))[:-1])
    groups = [groups[place] for place in np.argsort(firsts)]
    known = [x[group][np.isfinite(x[group])] for group in groups]
    if np.median([len(np.unique(each)) for each in known]) < _FEWEST_POINTS:
        return [part]
    if _DEVICES.search(column.label.replace("_", " ")):
        return groups
    # Pieces of one sweep, as under a drifting temperature, do not cover the same range.
    repeats = [_overlap(a, b) for a, b in itertools.pairwise(known) if len(a) and len(b)]
    is_told = _is_label(column) or column_unit(column.label) is not None
    is_apart = any(repeats) if _is_label(column) else np.mean([0, *repeats][bool(repeats) :]) >= 0.5
    is_apart &= is_told or min(map(len, groups)) >= _FEWEST_POINTS
    return groups if is_apart and not _is_there_and_back(groups, x) else [part]


def _is_there_and_back(groups: list[np.ndarray], x: np.ndarray) -> bool:
    if len(groups) != 2:
        return False
    there, back = (x[group[-1]] - x[group[0]] for group in groups)
    return bool(there * back < 0 and abs(x[groups[1][0]] - x[groups[0][-1]]) < 0.25 * abs(there))


def _by_restart(part: np.ndarray, swept: np.ndarray) -> list[np.ndarray]:
    """A restart is a jump back over most of the range, after which the sweep goes the same way."""
    x = swept[part]
    known = np.flatnonzero(np.isfinite(x))
    steps = np.diff(x[known])
    if len(steps) < 2 * _FEWEST_POINTS - 1:
        return [part]
    direction = np.sign(np.median(np.sign(steps)))
    if np.mean(direction * steps > 0) < 0.7:  # samples in no order, or a sweep there and back
        return [part]
    furthest_back = np.max(-direction * steps)
    is_jump = (-direction * steps > 0.5 * furthest_back) & (
        furthest_back > 1.5 * np.median(np.abs(steps))
    )
    pieces = np.split(part, known[np.flatnonzero(is_jump) + 1])
    if min(map(len, pieces)) < _FEWEST_POINTS:
        return [part]
    merged = [pieces[0]]
    for piece in pieces[1:]:
        if _overlap(swept[merged[-1]], swept[piece]):
            merged.append(piece)
        else:  # such as the negative half after the positive one
            merged[-1] = np.r_[merged[-1], piece]
    return merged


def _overlap(one: np.ndarray, other: np.ndarray) -> bool:
    lows, highs = (np.array([end(one), end(other)]) for end in (np.nanmin, np.nanmax))
    return bool(highs.min() - lows.max() > 0.5 * (highs - lows).min())


def _is_constant_within(
    table: Table, column: Column, rows: np.ndarray, parts: list[np.ndarray]
) -> bool:
    """Whether the column has one value in each sweep, as a label does."""
    if len(rows) < 2 or not any(_text(table, rows[part[0]], column) for part in parts):
        return False
    return column_unit(column.label) is not None or all(
        {_text(table, row, column) for row in rows[part[1:]]}
        <= {"", _text(table, rows[part[0]], column)}
        for part in parts
    )


def _temperature(table: Table, others: list[Column], rows: np.ndarray) -> Temperature | None:
    for column in others:
        if (unit := column_unit(column.label)) is not None:
            values = _numbers(table, column, rows)
            if np.isfinite(values).any():
                return in_kelvin(float(np.nanmedian(values)), unit or None)
    return None


def in_kelvin(value: float, unit: str | None, most: float = 1500) -> Temperature | None:
    scale = (unit or ("C" if value < _LOWEST_BARE_KELVIN else "K"))[0].upper()
    celsius = {"K": value - _ZERO_CELSIUS, "C": value, "F": (value - 32) / 1.8}[scale]
    kelvin = value if scale == "K" else celsius + _ZERO_CELSIUS
    return Temperature(kelvin, unit is None) if 1 <= kelvin <= most else None


def in_text(text: str, *, is_title: bool) -> Temperature | None:
    """Such as "Temp. 25" or "T = 300 K". A curve's own title may also be just "25 °C" or "300K"."""
    text = plain(text[:300])
    for match in _NAMED.finditer(text):
        unit = match["unit"] or match["before"]
        if unit or match["name"].lower().startswith("temp"):  # a bare t may well be a time
            return in_kelvin(float(match[3].replace(",", ".")), unit)
    for match in _BARE.finditer(text):
        # Elsewhere 10K may be a resistor, and 1C a rate of charge.
        before = text[: match.start()].rstrip()
        is_set_apart = "°" in match[0] or "deg" in match[0] or before.lower().endswith(" at")
        if is_set_apart or (is_title and not before.endswith("=") and match["unit"] != "F"):
            return in_kelvin(float(match[1].replace(",", ".")), match["unit"])
    return None


def in_file_name(name: str) -> Temperature | None:
    """Such as `d1_-25C.csv`, `led 300K.txt` or `T=m40degC.dat`; not the C of `BAT54C.csv`."""
    stem = plain(re.sub(r"\.[A-Za-z]\w{0,4}$", "", PurePath(name).name))[:200]
    found = []
    for match in _IN_NAME.finditer(stem):
        value = float(re.sub("[p,]", ".", match["number"])) * (-1 if match["minus"] else 1)
        unit, before = match["unit"][-1].upper(), stem[: match.start()]
        is_glued = before[-1:].isalpha() and not re.search(r"(?<![A-Za-z])(?:T|[Tt]emp)$", before)
        is_part_number = (
            is_glued
            and len(match["unit"]) == 1
            and not (before[-1].islower() and match["unit"].isupper())
        )
        is_usual = (match["unit"] == "K" and 50 <= value <= 900) or (unit == "C" and value <= 600)
        if is_usual and not is_part_number and (read := in_kelvin(value, unit)):
            is_dash = unit == "C" and not match["minus"] and before.endswith("-")
            found.append(
                read._replace(source="the file's name" + ", if its dash is no minus," * is_dash)
            )
    return found[0] if len(found) == 1 else None


def parse_temperatures(text: str, least_bare: float = 0) -> list[float]:
    """In kelvin, from a list such as "300" or "-25C, 25C, 398 K"; a bare number is in kelvin."""
    found = []
    for piece in re.split(r"[,;]", plain(text)):
        match = re.fullmatch(
            rf"\s*([-+]?\d+\.?\d*(?:e[-+]?\d+)?)\s*(?:{_UNIT})?\s*", piece, re.IGNORECASE
        )
        value, unit = (float(match[1]), match["unit"]) if match else (0, "K")
        if least_bare and not unit and value < least_bare:
            raise ValueError(f"say which is meant, {value:g}C or {value:g}K")
        if not (read := in_kelvin(value, unit or "K", math.inf)):
            raise ValueError(
                f"{piece.strip()[:30]!r} is no temperature; write 300 for kelvin, or 25C"
            )
        found.append(read.kelvin)
    return found


def column_unit(label: str) -> str | None:
    """None unless the column holds temperatures; then its unit, or ""."""
    match = _COLUMN.fullmatch(plain(label))
    is_clear = match and (match["unit"] or match["name"].lower().startswith("temp"))
    return (match["unit"] or "") if match and is_clear else None
