"""The fitting tab's controls: files, the model, and each file's corrections."""

from collections.abc import Callable
from typing import Any

from nicegui import run, ui

from jaxga.domains import DOMAINS, LOSS_NAMES, Entry, Flag, as_library, as_page, as_saved, as_table
from jaxga.gui.fitted import FittedCurves
from jaxga.gui.fitting_desk import (
    DETECT,
    MODELS,
    SAVED,
    FittingDesk,
    flags_of,
    in_fields,
    label_of,
    parsed,
    text_setting,
)
from jaxga.gui.forms import SettingsForm
from jaxga.gui.widgets import FIELD, MAIN, SIDE, SPLIT, button, card, error_line, show_error
from jaxga.io import MOST_BYTES, csv_text, explain

_LOSSES = ["usual", *LOSS_NAMES]
_EXAMPLE = FIELD + " stack-label"


class FittingPanel:
    def __init__(self, desk: FittingDesk) -> None:
        self._desk = desk
        self._drawn: dict[Callable[[], None], Any] = {}
        with ui.row().classes(SPLIT):
            with ui.column().classes(SIDE):
                self._files_card()
                with card("Model"):
                    self._model = ui.column().classes("w-full gap-2")
                    self._buttons()
                with card("Reading, if what is detected is wrong") as self._reading_card:
                    self._reading = ui.column().classes("w-full gap-2")
            with ui.column().classes(MAIN):
                self._curves = FittedCurves(desk)
        self._refresh()
        ui.timer(0.2, self._refresh)
        ui.timer(0.2, self._read)

    def _files_card(self) -> None:
        desk = self._desk

        async def receive(event: Any) -> None:
            await run.io_bound(desk.add, event.file.name, await event.file.read())

        with card("Data files"):
            # Its own list is hidden, since removing a file there would not reach the desk.
            ui.add_css(".q-uploader__file{display:none}")
            upload = ui.upload(
                label="Drop files here", multiple=True, auto_upload=True, max_file_size=MOST_BYTES
            )
            upload.on_upload(receive).on_rejected(
                lambda: setattr(desk, "error", f"A file may be at most {MOST_BYTES // 2**20} MiB.")
            )
            upload.on("finish", lambda: upload.run_method("removeUploadedFiles"), args=[])
            upload.props("flat bordered").classes("w-full")
            self._files = ui.column().classes("w-full gap-0 max-h-52 overflow-y-auto no-wrap")
            button("Clear", lambda: desk.remove(*desk.files), "delete")

    def _draw_files(self) -> None:
        desk = self._desk
        with self._files.clear():
            for number, file in desk.files.items():
                row = ui.row().classes("w-full no-wrap items-center gap-1 px-1 rounded")
                with row.classes("bg-sky-100" * (number == desk.selected)).props("data-part=file"):
                    name = ui.label(file.name).classes("grow truncate cursor-pointer")
                    name.on("click", lambda number=number: desk.select(number))
                    ui.label(file.kind + ", corrected" * bool(file.corrections)).classes(
                        "text-xs text-slate-500 shrink-0"
                    )
                    remove = ui.button(
                        icon="close", on_click=lambda number=number: desk.remove(number)
                    )
                    remove.props("flat dense round size=sm").props["aria-label"] = "Remove file"

    def _draw_model(self) -> None:
        desk, kind = self._desk, self._desk.kind
        choices, domain = desk.choices[kind], DOMAINS[kind]

        def text(name: str, label: str, example: str) -> None:
            field = ui.input(label, value=getattr(choices, name), placeholder=example)
            field.props(_EXAMPLE).classes("w-full").on_value_change(
                lambda e: desk.choose(**{name: e.value})
            )

        def mend(name: str, is_on: bool) -> None:
            desk.choose(
                as_measured=desk.choices[kind].as_measured - {name} | (set() if is_on else {name})
            )

        with self._model.clear():
            ui.select(
                list(MODELS), label="model", value=type(model := choices.model).__name__
            ).props(FIELD).classes("w-full").on_value_change(
                lambda e: desk.choose_model(MODELS[e.value]())
            )
            if len({each.kind for each in desk.files.values()} - {SAVED}) > 1:
                ui.label(f"For the files of {domain.summary}.").classes("text-xs text-slate-500")
            self._form = SettingsForm(
                lambda: desk.choices[kind].model,
                lambda new: desk.choose(model=new),
                hidden=model.varied,
            )
            if hasattr(model, "summands"):
                text("terms", "further terms", "such as 2*gaussian + line")
            if name := text_setting(model):
                text("rivals", f"other {name}s", "to rank, separated by ;")
            ui.select(_LOSSES, label="loss", value=choices.loss).props(FIELD).classes(
                "w-full"
            ).on_value_change(lambda e: desk.choose(loss=e.value))
            text("shared", "shared", "such as n, Rs or poles")
            text("ranges", "ranges and fixed values", "such as tau=1:50, n=1.5, b=2*a")
            text("guesses", "first guesses", "such as tau=20")
            if "alternatives" in vars(type(model)):
                ui.switch("choose the model from the data", value=choices.is_open).props(
                    "dense"
                ).on_value_change(lambda e: desk.choose(is_open=e.value))
            with ui.row().classes("gap-x-3 empty:hidden"):
                for name in domain.mendings:
                    ui.switch(f"mend {name}", value=name not in choices.as_measured).props(
                        "dense"
                    ).on_value_change(lambda e, name=name: mend(name, e.value))

    def _buttons(self) -> None:
        desk = self._desk

        def download(label: str, make: Callable[[list[Entry]], tuple[str, Any]]) -> Any:
            async def send() -> None:
                try:
                    name, content = await run.io_bound(make, [each for _, each in desk.entries()])  # type: ignore[misc]
                    ui.download.content(content, name)
                except Exception as error:
                    desk.error = in_fields(explain(error, None))

            return button(label, send, "download")

        with ui.row().classes("gap-2"):
            self._fit = button("Fit", lambda: run.io_bound(desk.fit), "play_arrow", main=True)
            self._stop = button("Stop fitting", desk.stop, "stop")
        error_line(lambda: desk.error)
        with ui.row().classes("gap-2"):
            self._downloads = [
                download(
                    "Download the table", lambda found: ("fits.csv", csv_text(*as_table(found)))
                ),
                download("Download the report", lambda found: ("report.html", as_page(found))),
                download("Save the fits", as_saved).tooltip(
                    "Drop that file here to open them again."
                ),
            ]
            self._spice = download(
                "Download for SPICE", lambda found: ("fits.lib", as_library(found))
            )

    def _draw_reading(self) -> None:
        desk, file = self._desk, self._desk.files.get(self._desk.selected)
        self._reading.clear()
        self._reading_card.set_visibility(file is not None and file.kind != SAVED)
        if file is None or file.kind == SAVED:
            return
        with self._reading:
            ui.label(f"Only for {file.name}").classes("text-slate-600 break-all")
            kinds = {name: each.summary for name, each in DOMAINS.items()}
            ui.select(kinds, label="the file holds", value=file.kind).props(FIELD).classes(
                "w-full"
            ).on_value_change(lambda e: desk.set_kind(file.number, e.value))
            with ui.grid(columns=2).classes("w-full gap-2 items-start"):
                for flag in flags_of(file.kind):
                    self._reading_field(file.number, flag, dict(file.corrections).get(flag.option))
            button("Apply to all", desk.apply_to_all, "done_all").tooltip(
                "Give every file of this kind these corrections."
            )

    def _reading_field(self, number: int, flag: Flag, typed: Any) -> None:
        label = label_of(flag.option)

        def change(event: Any) -> None:
            value = event.value.strip() if isinstance(event.value, str) else event.value
            self._desk.correct(number, flag.option, value)
            if flag.metavar:
                try:
                    show_error(widget, None)
                    _ = value and parsed(flag, value)
                except ValueError as error:
                    show_error(widget, str(error))

        if flag.choices:
            widget: Any = ui.select(
                [DETECT, *flag.choices], label=label, value=typed or DETECT
            ).props(FIELD)
        elif flag.metavar:
            widget = ui.input(
                label, value=typed or "", placeholder=flag.example or flag.help
            ).props(_EXAMPLE + " debounce=300")
        else:
            widget = ui.switch(label, value=bool(typed)).props("dense")
        widget.on_value_change(change)

    async def _read(self) -> None:
        if self._desk.has_unread:
            await run.io_bound(self._desk.read)

    def _refresh(self) -> None:
        desk, file = self._desk, self._desk.files.get(self._desk.selected)
        kinds = len({each.kind for each in desk.files.values()} - {SAVED}) > 1
        parts: dict[Callable[[], None], Any] = {
            self._draw_files: (desk.files, desk.selected),
            self._draw_model: (type(desk.choices[desk.kind].model), kinds),
            self._draw_reading: file and (file.number, file.kind),
        }
        for draw, state in parts.items():
            if draw not in self._drawn or self._drawn[draw] != state:
                self._drawn[draw] = state
                draw()
        entries = [each for _, each in desk.entries()]
        self._fit.set_enabled(bool(desk.files) and not desk.is_busy and not self._form.refused)
        self._fit.set_text("Fitting…" if desk.is_busy else "Fit")
        self._stop.set_visibility(desk.is_busy)
        for each in self._downloads:
            each.set_enabled(any(entry.fit for entry in entries))
        self._spice.set_enabled(any(entry.success for entry in entries))
