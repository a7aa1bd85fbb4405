"""The fitting tab."""

import functools
from typing import Any

from nicegui import run, ui

from jaxga.domains import (
    DOMAINS,
    LOSS_NAMES,
    Entry,
    Flag,
    as_library,
    as_table,
    figure_of,
    headline,
    overlay,
    parameter_rows,
    ranking_rows,
    summary,
)
from jaxga.gui.fitting_desk import (
    COMMON_FLAGS,
    DETECT,
    MODELS,
    FittingDesk,
    in_fields,
    label_of,
    text_setting,
)
from jaxga.gui.forms import SettingsForm
from jaxga.gui.widgets import FIELD, button, card, error_line, grid, picture, rendered, show
from jaxga.io import MOST_BYTES, csv_text

_LOSSES = ["usual", *LOSS_NAMES]
_MOST_SHOWN, _MOST_SUMMARISED = 50, 200


class FittingPanel:
    def __init__(self, desk: FittingDesk) -> None:
        self._desk, self._shown = desk, None
        with ui.row().classes("w-full no-wrap items-start gap-3"):
            with ui.column().classes("w-[26rem] shrink-0 gap-3"):
                self._controls()
            self._results = ui.column().classes("grow min-w-0 gap-3")
        ui.timer(0.2, self._refresh)

    def _controls(self) -> None:
        desk = self._desk
        with card("Data files"):
            upload = ui.upload(
                label="Drop files here", multiple=True, auto_upload=True, max_file_size=MOST_BYTES
            )
            upload.on_upload(self._receive).on_rejected(
                lambda: setattr(desk, "error", f"A file may be at most {MOST_BYTES // 2**20} MiB.")
            )
            upload.props("flat bordered").classes("w-full")

            def clear() -> None:
                desk.files, desk.entries = {}, []
                upload.reset()

            button("Clear", clear, "delete")
        with card("Model"):

            async def choose(event: Any) -> None:
                desk.model = MODELS[event.value]()
                self._form.draw()
                await self._reread()

            ui.select(
                list(MODELS), label="model", value=type(desk.model).__name__, on_change=choose
            ).props(FIELD).classes("w-full")
            self._form = SettingsForm(lambda: desk.model, lambda new: setattr(desk, "model", new))
            ui.select(_LOSSES, label="loss").props(FIELD).classes("w-full").bind_value(
                desk.choices, "loss"
            )
            self._fitting_choices()
            with ui.row().classes("gap-2"):
                self._fit = button(
                    "Fit", lambda: run.io_bound(desk.update, True), "play_arrow", main=True
                )
                self._download = button(
                    "Download the table",
                    lambda: ui.download.content(csv_text(*as_table(desk.entries)), "fits.csv"),
                    "download",
                )
                self._spice = button("Download for SPICE", self._download_library, "download")
            error_line(lambda: desk.error)
        with (
            card("Reading, if what is detected is wrong"),
            ui.grid(columns=2).classes("w-full gap-2"),
        ):
            for flag in COMMON_FLAGS:
                self._reading_field(flag)
            for domain in DOMAINS.values():
                for flag in domain.flags:
                    self._only_for(domain.name, self._reading_field(flag))

    def _reading_field(self, flag: Flag) -> Any:
        label = label_of(flag.option)
        if flag.choices:
            widget: Any = ui.select([DETECT, *flag.choices], label=label).props(FIELD)
        elif flag.metavar:
            widget = ui.input(label).props(FIELD + " debounce=400")
        else:
            widget = ui.switch(label).props("dense")
        return widget.bind_value(self._desk.choices, flag.option).on_value_change(self._reread)

    def _only_for(self, kind: str, widget: Any) -> Any:
        return widget.bind_visibility_from(self._desk, "model", lambda model: model.kind == kind)

    def _fitting_choices(self) -> None:
        desk = self._desk
        shared = ui.input("shared", placeholder="such as n, Rs or poles")
        rivals = ui.input(placeholder="to rank, separated by ;")
        rivals.bind_label_from(desk, "model", lambda model: f"other {text_setting(model)}s")
        rivals.bind_visibility_from(desk, "model", lambda model: bool(text_setting(model)))
        is_open = ui.switch("choose the model from the data")
        is_open.bind_visibility_from(
            desk, "model", lambda model: "alternatives" in vars(type(model))
        )
        widgets: dict[str, Any] = {"is_open": is_open}
        widgets["shared"], widgets["rivals"] = (
            e.props(FIELD).classes("w-full") for e in (shared, rivals)
        )
        with ui.row().classes("gap-x-3"):
            for domain in DOMAINS.values():
                for name in domain.mendings:
                    widgets[name] = self._only_for(domain.name, ui.switch(f"mend {name}"))
        for name, widget in widgets.items():
            widget.props("dense").bind_value(desk.choices, name)

    def _download_library(self) -> None:
        try:
            ui.download.content(as_library(self._desk.entries), "fits.lib")
        except ValueError as error:
            self._desk.error = str(error)

    async def _receive(self, event: Any) -> None:
        try:
            self._desk.add(event.file.name, await event.file.read())
        except ValueError as error:
            self._desk.error = str(error)
            return
        await self._reread()

    async def _reread(self) -> None:
        await run.io_bound(self._desk.update, False)

    async def _refresh(self) -> None:
        desk, entries = self._desk, self._desk.entries
        self._fit.set_enabled(bool(desk.files) and not desk.is_busy and not self._form.refused)
        self._fit.set_text("Fitting…" if desk.is_busy else "Fit")
        self._download.set_enabled(any(entry.fit for entry in entries))
        self._spice.set_enabled(any(entry.success for entry in entries))
        if self._shown is entries:
            return
        self._shown = entries  # type: ignore[assignment]
        with self._results.clear():
            if not entries:
                ui.label(
                    "Drop in I-V or frequency-response files: text, CSV, xlsx, Touchstone or "
                    "LTspice."
                ).classes("text-slate-500 p-8")
            images = []
            if len(entries) > 2 and any(entry.has_values for entry in entries):
                with card("All curves"):
                    grid(*summary(entries[:_MOST_SUMMARISED]))
                    images.append(
                        (picture(), functools.partial(overlay, entries[:_MOST_SUMMARISED]))
                    )
            for entry in entries[:_MOST_SHOWN]:
                if (image := self._entry(entry)) is not None:
                    images.append((image, functools.partial(figure_of, entry)))  # type: ignore[arg-type]
            if len(entries) > _MOST_SHOWN:
                ui.label(f"{len(entries) - _MOST_SHOWN} more curves are in the table.")
        for image, draw in images:
            if desk.entries is entries:
                show(image, await run.io_bound(rendered, draw) or "")

    def _entry(self, entry: Entry) -> Any:
        with ui.card().props("flat bordered").classes("w-full gap-1"):
            ui.label(entry.title).classes("font-semibold")
            if entry.data is not None:
                account = f"{len(entry.data.x):,} points; {entry.data.account}"
                ui.label(account).classes("text-slate-600")
            for note in entry.notes:
                ui.label(in_fields(note)).classes("text-amber-700")
            if entry.fault:
                ui.label(in_fields(entry.fault)).classes("text-red-700")
            if entry.ranking:
                grid(("model", "BIC", "error", "status"), ranking_rows(entry))
            if entry.fit is not None:
                ui.label(headline(entry.fit)).classes("" if entry.success else "text-red-700")
            if entry.fit is None or not entry.has_values:
                return None
            grid(("parameter", "value", "standard error", "unit", ""), parameter_rows(entry.fit))
            return picture()
