"""The fitting tab."""

from typing import Any

from nicegui import run, ui

from jaxga.fitting.files import (
    LOSS_NAMES,
    Entry,
    as_table,
    built_in_models,
    fit_entries,
    headline,
    parameter_rows,
    read_file,
)
from jaxga.gui.forms import SettingsForm
from jaxga.gui.widgets import FIELD, button, card, error_line, grid, picture, rendered, show
from jaxga.io import FORMATS, MOST_BYTES, ReadOptions, column_names, csv_text, explain
from jaxga.io.settings import one_of, whole_number

_MODELS = {model.__name__: model for model in built_in_models()}
_LOSSES = ["usual", *LOSS_NAMES]
_TEXT_OPTIONS = ("columns", "voltage_unit", "current_unit", "frequency_unit", "decimal")
_MOST_HELD_BYTES = 4 * MOST_BYTES
_MOST_SHOWN = 50


class FittingDesk:
    """The uploaded files, held in memory as data only: none is written to disk or run."""

    def __init__(self) -> None:
        self.files: dict[str, bytes] = {}
        self.model: Any = built_in_models()[0]()
        self.choices: dict[str, Any] = dict.fromkeys(_TEXT_OPTIONS, "") | {
            "loss": "usual",
            "format": "detect",
            "conjugate": False,
        }
        self.entries: list[Entry] = []
        self.is_busy, self.error = False, ""

    def add(self, name: str, content: bytes) -> None:
        whole_number(
            "the bytes of all files",
            sum(map(len, self.files.values())) + len(content),
            0,
            _MOST_HELD_BYTES,
        )
        self.files[name] = content

    def read(self) -> list[Entry]:
        given: dict[str, Any] = {name: self.choices[name].strip() or None for name in _TEXT_OPTIONS}
        if given["decimal"] is not None:
            one_of("decimal", given["decimal"], (".", ","))
        given["columns"] = (column_names(given["columns"]),) if given["columns"] else ()
        form = self.choices["format"]
        options = ReadOptions(
            **given, format=form if form in FORMATS else None, conjugate=self.choices["conjugate"]
        )
        return [
            entry
            for name, content in list(self.files.items())
            for entry in read_file(name, self.model, options, content)
        ]

    def update(self, fit: bool) -> None:
        self.is_busy, self.error = self.is_busy or fit, ""
        try:
            entries = self.read()
            if fit:
                loss = self.choices["loss"]
                fit_entries(
                    entries, self.model, loss=None if loss == "usual" else loss, progress=False
                )
            self.entries = entries
        except Exception as error:
            self.error = explain(error, None)
        finally:
            self.is_busy = self.is_busy and not fit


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
                desk.model = _MODELS[event.value]()
                self._form.draw()
                await self._reread()

            ui.select(
                list(_MODELS), label="model", value=type(desk.model).__name__, on_change=choose
            ).props(FIELD).classes("w-full")
            self._form = SettingsForm(lambda: desk.model, lambda new: setattr(desk, "model", new))
            ui.select(_LOSSES, label="loss").props(FIELD).classes("w-full").bind_value(
                desk.choices, "loss"
            )
            with ui.row().classes("gap-2"):
                self._fit = button(
                    "Fit", lambda: run.io_bound(desk.update, True), "play_arrow", main=True
                )
                self._download = button(
                    "Download the table",
                    lambda: ui.download.content(csv_text(*as_table(desk.entries)), "fits.csv"),
                    "download",
                )
            error_line(lambda: desk.error)
        with (
            card("Reading, if what is detected is wrong"),
            ui.grid(columns=2).classes("w-full gap-2"),
        ):
            widgets: dict[str, Any] = {
                name: ui.input(name.replace("_", " ")).props(FIELD + " debounce=400")
                for name in _TEXT_OPTIONS
            }
            widgets["format"] = ui.select(["detect", *FORMATS], label="format").props(FIELD)
            widgets["conjugate"] = ui.switch("conjugate").props("dense")
            for name, widget in widgets.items():
                widget.bind_value(desk.choices, name).on_value_change(self._reread)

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
        if self._shown is entries:
            return
        self._shown = entries  # type: ignore[assignment]
        with self._results.clear():
            if not entries:
                ui.label(
                    "Drop in I-V or frequency-response files: text, CSV, xlsx, Touchstone or "
                    "LTspice."
                ).classes("text-slate-500 p-8")
            images = [(entry, self._entry(entry)) for entry in entries[:_MOST_SHOWN]]
            if len(entries) > _MOST_SHOWN:
                ui.label(f"{len(entries) - _MOST_SHOWN} more curves are in the table.")
        for entry, image in images:
            if image is not None and desk.entries is entries:
                show(
                    image,
                    await run.io_bound(rendered, entry.figure) or "",
                )

    def _entry(self, entry: Entry) -> Any:
        with ui.card().props("flat bordered").classes("w-full gap-1"):
            ui.label(entry.title).classes("font-semibold")
            if entry.data is not None:
                ui.label(f"{len(entry.data.x):,} points; {entry.data.account}").classes(
                    "text-slate-600"
                )
                for note in entry.data.notes:
                    ui.label(note).classes("text-amber-700")
            if entry.fault:
                ui.label(entry.fault).classes("text-red-700")
            if entry.fit is not None:
                ui.label(headline(entry.fit))
            if entry.fit is None or not entry.success:
                return None
            grid(
                ("parameter", "value", "standard error", "unit", ""),
                parameter_rows(entry.fit),
            )
            return picture()
