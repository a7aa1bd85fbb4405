"""From a file to its curves."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxga.io import sources
from jaxga.io.cells import better_decimal, likely_dialects
from jaxga.io.curves import layouts
from jaxga.io.curves.measurement import Measurement, measure
from jaxga.io.curves.roles import Column, read_header
from jaxga.io.curves.touchstone import is_touchstone, read_touchstone
from jaxga.io.options import ReadError, ReadOptions
from jaxga.io.tables import Table, find_tables, sheet_rows, text_rows

_MOST_TABLES = 2000


def read_curves(name: str, content: bytes, kind: str, options: ReadOptions) -> list[Measurement]:
    """Every "diode" or "transfer" curve in a file's content; `name` only hints at its format."""
    sources.require_readable(content)
    if sources.is_workbook(content):
        curves = _from_workbook(content, kind, options)
    else:
        lines = sources.split_lines(sources.decode(content, options.encoding))
        if kind == "transfer" and not options.columns and is_touchstone(name, lines):
            curves = read_touchstone(name, lines)
        else:
            curves = _from_lines(lines, kind, options)
    names = [curve.name for curve in curves]
    for number, curve in enumerate(curves, 1):
        is_distinct = curve.name and names.count(curve.name) == 1
        curve.name = "" if len(curves) == 1 else curve.name if is_distinct else f"curve {number}"
        if options.conjugate:
            curve.y = curve.y.conj()
            curve.notes.append("the response was conjugated, as asked")
    return curves


def _from_workbook(content: bytes, kind: str, options: ReadOptions) -> list[Measurement]:
    sheets = {}
    for title, cells in sources.sheets(content, options.sheet):
        decimal = options.decimal or better_decimal(cells)
        sheets[title] = find_tables(sheet_rows(cells), decimal, False, options.rows)
    # Sheets without a header count only if no sheet has one.
    for may_guess in (False, True):
        curves = []
        for title, tables in sheets.items():
            try:
                found = _from_tables(tables, kind, options, may_guess)
            except ReadError as error:
                raise ReadError(f"sheet {title!r}: {error}") from None
            for curve in found:
                curve.name = f"{title}: {curve.name}" if len(found) > 1 else title
                curve.notes += [f"read from sheet {title!r}"] * (len(sheets) > 1)
            curves += found
        if curves:
            return curves
    raise _nothing_found(options)


def _from_lines(lines: list[str], kind: str, options: ReadOptions) -> list[Measurement]:
    likeliest: list[Table] = []
    for separator, decimal in likely_dialects(lines, options):
        tables = find_tables(text_rows(lines, separator), decimal, separator == " ", options.rows)
        likeliest = likeliest or tables
        if curves := _from_tables(tables, kind, options, may_guess=False):
            return curves
    if curves := _from_tables(likeliest, kind, options, may_guess=True):
        return curves
    raise _nothing_found(options)


def _nothing_found(options: ReadOptions) -> ReadError:
    if options.columns:
        return ReadError(f"no table has the columns {', '.join(options.columns[0])}")
    return ReadError("no table with at least two columns of numbers was found")


def _from_tables(
    tables: list[Table], kind: str, options: ReadOptions, may_guess: bool
) -> list[Measurement]:
    if len(tables) > _MOST_TABLES:
        raise ReadError(
            f"line {tables[_MOST_TABLES].rows[0].line}: text cuts it into more than "
            f"{_MOST_TABLES:,} tables"
        )
    headed = list(_with_headers(tables, kind))
    longest = max(headed, key=lambda pair: len(pair[0].rows), default=None)
    curves = []
    for table, columns in headed:
        # Columns given by number, like guessed ones, mean the main table and those like it.
        is_main = longest is not None and columns == longest[1]
        notes: list[str] = []
        if options.columns:
            by_number = all(name.isdigit() for names in options.columns for name in names)
            found = (
                layouts.chosen_layouts(columns, kind, options) if is_main or not by_number else []
            )
        elif not may_guess:
            found = layouts.named_layouts(columns, kind, options)
        elif (is_main and len(table.rows) > 1) or len(tables) == 1:
            layout, notes = layouts.unnamed_layout(table, columns, kind, options)
            found = [layout]
        else:
            continue
        for layout in found:
            curve = measure(table, layout, options, notes)
            if len(headed) > 1 and len(found) == 1 and table.heading:
                curve.name = table.heading[-1].raw.strip()[:60]
            curves.append(curve)
    return curves


def _with_headers(tables: list[Table], kind: str) -> Iterator[tuple[Table, list[Column]]]:
    """A table without names of its own takes those before it, and joins it if its sweep goes on."""
    previous: tuple[Table, list[Column]] | None = None
    for table in tables:
        columns = read_header(table, kind)
        if previous and previous[0].width == table.width and len(previous[0].rows) > 1:
            before, known = previous
            labels = [column.label for column in columns]
            if not any(labels) or labels == [column.label for column in known]:
                columns = known
                if _goes_on(before, table, known):
                    before.notes.append(f"the text before line {table.rows[0].line} was skipped")
                    before.rows += table.rows
                    before.cells += table.cells
                    continue
        if previous:
            yield previous
        previous = table, columns
    if previous:
        yield previous


def _goes_on(before: Table, after: Table, columns: list[Column]) -> bool:
    swept = [column.place for column in columns if column.role in ("voltage", "frequency")]
    place = (swept or before.numeric_columns or [0])[0]
    ends: list[Any] = [before.cell(0, place), before.cell(-1, place), after.cell(0, place)]
    first, last, following = (
        getattr(cell, "value", np.nan if cell is None else cell) for cell in ends
    )
    return bool(abs(following - last) < abs(following - first))
