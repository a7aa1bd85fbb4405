"""The fitting tab's results: a summary of every curve, and the curves themselves."""

import collections
import functools
from typing import Any

from nicegui import run, ui

from jaxga.domains import (
    STATUS_COLOURS,
    Entry,
    characteristic_lines,
    figure_of,
    headline,
    overlay,
    parameter_rows,
    ranking_rows,
    summary,
)
from jaxga.gui.fitting_desk import DataFile, FittingDesk, in_fields
from jaxga.gui.widgets import FIELD, card, grid, picture, rendered, show
from jaxga.io import explain

# Up to this many curves are all open; of more, one is.
_ALL_OPEN, _MOST_OVERLAID = 6, 200
_COLOURS = STATUS_COLOURS | {"not fitted": "#64748b"}
_STATUS_CELL = (
    '<q-td :props="props"><b :style="{color: props.row.colour}">{{ props.value }}</b></q-td>'
)


class FittedCurves:
    def __init__(self, desk: FittingDesk) -> None:
        self._desk = desk
        self._shown: list[tuple[DataFile, Entry]] = []
        self._selected, self._opened = -1, (0, 0)  # a file's number, and a curve's within it
        self._undrawn: list[tuple[Any, Any]] = []
        self._hint = ui.label(
            "Drop in measured or simulated curves: text, CSV, JSON, workbooks, Touchstone or SPICE "
            "files; or fits that were saved."
        ).classes("text-slate-500 p-8")
        with card("All curves") as self._summary:
            with ui.row().classes("w-full items-center gap-2"):
                self._counts = ui.row().classes("gap-1 grow").props("data-part=counts")
                self._filter = ui.input("filter", placeholder="a name or a status").props(
                    FIELD + " clearable"
                )
            self._table = (
                ui.table(rows=[], columns=[], row_key="place", pagination=10)
                .props("dense flat")
                .classes("w-full")
            )
            self._table.add_slot("body-cell-c1", _STATUS_CELL)
            self._table.on(
                "rowClick", lambda event: self._open(event.args[1]["place"]), [[], ["place"], None]
            )
            self._filter.bind_value_to(self._table, "filter")
        self._summary.set_visibility(False)
        self._cards = ui.column().classes("w-full gap-3")
        self._overlays = ui.column().classes("w-full gap-3")
        ui.timer(0.2, self._refresh)
        ui.timer(0.1, self._draw_next)

    def _refresh(self) -> None:
        now, desk = self._desk.entries(), self._desk
        is_new = len(now) != len(self._shown) or any(
            a[1] is not b[1] for a, b in zip(now, self._shown, strict=True)
        )
        if is_new:
            self._shown = now
            self._summarise([entry for _, entry in now])
        if is_new or self._selected != desk.selected:
            self._selected = desk.selected
            self._opened = self._opened if self._opened[0] == desk.selected else (desk.selected, 0)
            self._show_curves()

    def _summarise(self, entries: list[Entry]) -> None:
        self._hint.set_visibility(not entries)
        self._summary.set_visibility(len(entries) > 1)
        header, rows = summary(entries)
        # A cell keeps its number, by which it is sorted, and is rounded only for the eye.
        rounded = {":format": "v => typeof v === 'number' ? String(+v.toPrecision(4)) : v"}
        self._table.columns = [
            {"name": f"c{n}", "field": f"c{n}", "label": name, "sortable": True, "align": "left"}
            | rounded
            for n, name in enumerate(header)
        ]
        self._table.rows = [
            {f"c{n}": cell for n, cell in enumerate(row)}
            | {"place": place, "colour": _COLOURS[row[1]]}
            for place, row in enumerate(rows)
        ]
        counts = collections.Counter(each.status for each in entries)
        with self._counts.clear():
            for status in (each for each in reversed(_COLOURS) if counts[each]):
                chip = ui.chip(
                    f"{counts[status]:,} {status}",
                    color=None,
                    on_click=lambda status=status: self._filter.set_value(
                        "" if self._filter.value == status else status
                    ),
                )
                chip.style(f"background: {_COLOURS[status]}; color: white")
        with self._overlays.clear():
            for kind in dict.fromkeys(file.kind for file, _ in self._shown):
                own = [entry for file, entry in self._shown if file.kind == kind and entry.data]
                if len(own) > 2 and kind != "saved":
                    model = self._desk.choices[kind].model
                    self._undrawn.append(
                        (picture(), functools.partial(overlay, own[:_MOST_OVERLAID], model))
                    )

    def _open(self, place: int) -> None:
        if place < len(self._shown):
            number = self._shown[place][0].number
            self._opened = number, sum(file.number == number for file, _ in self._shown[:place])
            self._desk.select(number)
            self._selected = number
            self._show_curves()

    def _show_curves(self) -> None:
        number, place = self._opened
        own = [each for each in self._shown if each[0].number == number]
        first = own[place : place + 1] or own[:1] or self._shown[:1]
        others = [
            each
            for each in self._shown
            if len(self._shown) <= _ALL_OPEN and each[1] is not first[0][1]
        ]
        with self._cards.clear():
            pictures = [self._card(*each) for each in first + others]
        self._undrawn = [*filter(None, pictures), *self._undrawn]

    def _card(self, file: DataFile, entry: Entry) -> tuple[Any, Any] | None:
        with ui.card().props("flat bordered data-part=curve").classes("w-full gap-1"):
            ui.label(entry.title).classes("font-semibold break-all")
            if entry.data is not None:
                ui.label(f"{len(entry.data.x):,} points; {entry.data.account}").classes(
                    "text-slate-600"
                )
            for note in entry.notes:
                ui.label(in_fields(note)).classes("text-amber-700")
            if entry.fault:
                ui.label(in_fields(entry.fault)).classes("text-red-700")
            if entry.ranking:
                grid(("model", "BIC", "error", "status"), ranking_rows(entry))
            if entry.fit is not None:
                ui.label(in_fields(headline(entry.fit))).classes(
                    "" if entry.success else "text-red-700"
                )
            if entry.fit is not None and entry.has_values:
                grid(
                    ("parameter", "value", "standard error", "unit", ""), parameter_rows(entry.fit)
                )
                for line in characteristic_lines(entry.fit):
                    ui.label(line)
                return picture(), functools.partial(figure_of, entry)
            if entry.data is None:
                return None
            choices = self._desk.choices.get(file.kind)
            return picture(), functools.partial(
                overlay, [entry], choices.model if choices else None
            )

    async def _draw_next(self) -> None:
        self._undrawn = [each for each in self._undrawn if not each[0].is_deleted]
        if self._undrawn:
            image, draw = self._undrawn.pop(0)
            try:
                address, fault = await run.io_bound(rendered, draw) or "", ""
            except Exception as error:
                address, fault = "", f"There is no picture: {explain(error, None)}"
            if not image.is_deleted:
                show(image, address)
                with image.parent_slot:
                    ui.label(fault).classes("text-slate-500 empty:hidden")
