"""The right side of the page: the buttons, the figures of the run, and its plots."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from nicegui import run, ui

from jaxga import Result, plots
from jaxga.gui.session import Session
from jaxga.gui.setup import may_discard
from jaxga.gui.widgets import (
    FIELD,
    button,
    card,
    error_line,
    grid,
    is_confirmed,
    picture,
    rendered,
    show,
)
from jaxga.io import explain
from jaxga.plots.canvas import figure_of
from jaxga.results import best_in_each, columns, one_run

_PLOTS = {
    "Fitness": plots.history,
    "Genes": plots.genes,
    "Histograms": plots.gene_histograms,
    "Pareto": plots.pareto,
    "Replicates": plots.band,
}
_MOST_GENES = 100
_OF_THE_RUN = ("nfev", "nit", "success", "status", "violation", "run")
# A click's place, as shares of the picture's width and height.
_WHERE = "e => emit(e.offsetX / e.target.clientWidth, 1 - e.offsetY / e.target.clientHeight)"


def _labelled(result: Result, labels: dict[str, str]) -> Result:
    renamed = copy.copy(result)
    slots = tuple(
        slot._replace(name=labels.get(slot.name) or slot.name) if slot.gene.is_ordered else slot
        for slot in result.space.slots
    )
    renamed.space = result.space.replace(slots=slots)
    return renamed


class Monitor:
    def __init__(self, session: Session, is_ready: Callable[[], bool]) -> None:
        self._session, self._is_ready = session, is_ready
        self._shown: Any = None
        self._drawn: Any = None
        self._timing: Any = None
        self._plot_error = ""
        self._controls()
        self._places: Any = None
        with ui.row().classes("w-full gap-3 items-start"):
            with ui.column().classes("grow-[5] basis-[34rem] min-w-0"):
                self._views()
            with ui.column().classes("grow-[2] basis-[18rem] min-w-0 gap-3"):
                with card("Chosen design") as self._design_card:
                    self._design = ui.column().classes("w-full").props("data-part=design")
                self._design_card.set_visibility(False)
                with card("Best individual"):
                    self._best = ui.column().classes("w-full").props("data-part=best")
                self._project()
        ui.timer(0.3, self._draw)

    def _controls(self) -> None:
        session = self._session
        with ui.card().props("flat bordered").classes("w-full gap-3"):
            with ui.row().classes("w-full items-center gap-2"):
                self._start = button("Start", session.start, "play_arrow", main=True)
                self._stop = button("Stop", session.stop, "stop")
                self._continue = button("Continue", session.carry_on, "skip_next")
                self._trim = button("Trim the best", session.trim, "content_cut").tooltip(
                    "Refine it with Nelder-Mead and put it back."
                )
                self._status = ui.label().classes("ml-2 text-slate-600").props("role=status")
            self._bar = ui.linear_progress(0, show_value=False, size="6px").props(
                "instant-feedback rounded"
            )
            self._figures = {}
            with ui.row().classes("w-full gap-x-10 gap-y-2"):
                for name in ("generation", "evaluations", "best", "mean", "median"):
                    with ui.column().classes("gap-0"):
                        ui.label(name).classes("text-xs text-slate-500")
                        self._figures[name] = (
                            ui.label("–")
                            .classes("text-lg tabular-nums")
                            .props(f"data-figure={name}")
                        )
            error_line(
                lambda: (
                    session.errors.get("run") or session.errors.get("figures") or self._failures()
                )
            )

    def _views(self) -> None:
        with ui.card().props("flat bordered").classes("w-full gap-1"):
            with (
                ui.tabs()
                .props('dense no-caps align=left content-class="flex-wrap"')
                .classes("w-full") as self._tabs
            ):
                self._tab = {
                    name: ui.tab(name).style("padding: 0 10px")
                    for name in (*_PLOTS, "Result", "Timing", "Script")
                }
            self._tabs.set_value("Fitness")
            with (
                ui.column()
                .classes("w-full")
                .bind_visibility_from(
                    self._tabs, "value", lambda name: name not in ("Timing", "Script")
                )
            ):
                self._image = picture()
                show(self._image, "")
                self._image.on("click", self._pick, js_handler=_WHERE)
                self._advice = ui.label("Click a point of the front to see its design.").classes(
                    "text-xs text-slate-500"
                )
                self._hint = ui.label("Press Start to see the run here.").classes(
                    "text-slate-500 p-8"
                )
                error_line(lambda: self._plot_error)
            with (
                ui.column()
                .classes("w-full")
                .bind_visibility_from(self._tabs, "value", value="Timing")
            ):
                self._measure = button("Time one generation", self._session.measure, "timer")
                self._stages = ui.column()
                error_line(lambda: self._session.errors.get("timing", ""))
            with (
                ui.column()
                .classes("w-full")
                .bind_visibility_from(self._tabs, "value", value="Script")
            ):
                button(
                    "Download the script",
                    lambda: ui.download.content(self._session.script(), "run.py"),
                    "download",
                )
                error_line(lambda: self._session.errors.get("script", ""))
                self._script = ui.label().classes(
                    "font-mono text-xs whitespace-pre-wrap break-words w-full bg-slate-100 p-3 "
                    "rounded"
                )

    def _project(self) -> None:
        session = self._session

        async def save() -> None:
            is_taken = session.result is not None and session.would_overwrite(path.value)
            if not is_taken or await is_confirmed(f"{path.value} exists already.", "Replace it"):
                await run.io_bound(session.save, path.value)

        async def load() -> None:
            if await may_discard(session):
                await run.io_bound(session.load, path.value)

        with card("Project"):
            path = ui.input("project file", value="project.npz").props(FIELD).classes("w-full")
            with ui.row().classes("gap-2"):
                button("Save", save)
                self._load = button("Load", load)
            error_line(lambda: session.errors.get("project", ""))

    def refresh(self) -> None:
        session = self._session
        is_idle, is_ready = not session.activity, self._is_ready()
        # In this order, a run that ends meanwhile is never shown as ended with older figures.
        status, result = self._status_text(is_ready), session.result
        can_run, is_front = (
            is_idle and is_ready and session.is_open,
            result is not None and result.is_pareto,
        )
        self._start.set_enabled(can_run)
        self._continue.set_enabled(can_run and result is not None)
        self._stop.set_enabled(session.activity in ("Compiling", "Running", "Stopping", "Trimming"))
        self._trim.set_enabled(can_run and result is not None and not is_front)
        self._measure.set_enabled(can_run)
        self._load.set_enabled(is_idle)
        self._tab["Pareto"].set_enabled(is_front)
        self._tab["Result"].set_enabled(bool(session.file and session.file.plot))
        if not self._tab[str(self._tabs.value)].enabled and (
            result is not None or self._tabs.value == "Result"
        ):
            self._tabs.set_value("Fitness")
        self._advice.set_visibility(self._places is not None)
        self._status.set_text(status)
        if self._tabs.value == "Script":
            with session.reporting("script"):
                self._script.set_text(session.script())
        if self._timing is not session.timing:
            self._timing, total = session.timing, session.timing and session.timing.total
            with self._stages.clear():
                seconds = session.timing.seconds if session.timing else {}
                grid(
                    ("stage", "µs", "share"),
                    [(n, f"{1e6 * s:.1f}", f"{s / total:.0%}") for n, s in seconds.items()],
                )
        if self._shown != (shown := (id(result), dict(session.labels))):
            self._shown, self._held = shown, result
            self._design_card.set_visibility(False)
            with session.reporting("figures"):
                self._show_figures(result)

    def _status_text(self, is_ready: bool) -> str:
        session = self._session
        if session.activity:
            return f"{session.activity}…"
        if not is_ready:
            return "Correct the setting marked in red."
        if session.file and not session.is_open:
            return "Press Open to use the files that are named."
        if session.notice or session.result is None:
            return session.notice or ("Ready." if session.file else "Open a problem file.")
        return str(np.ravel(session.result.message)[0])

    def _failures(self) -> str:
        errors = self._session.result.errors if self._session.result else {}
        return "\n".join(
            f"{times} evaluation(s) failed with {text}" for text, times in errors.items()
        )

    def _show_figures(self, result: Result | None) -> None:
        self._best.clear()
        if result is None:
            self._bar.set_value(0)
            for label in self._figures.values():
                label.set_text("–")
            return
        best = _labelled(one_run(result), self._session.labels)
        members = best.population_fun[
            np.isfinite(best.population_fun.reshape(len(best.population_fun), -1)).all(axis=1)
        ]
        leaders, leading = best_in_each(best) if best.is_pareto else (best.values[None], best.fun)
        averages = [
            average(members, axis=0) if len(members) else np.nan for average in (np.mean, np.median)
        ]
        texts = [f"{np.max(result.nit):,}", f"{np.sum(result.nfev):,}"]
        texts += [
            ", ".join(f"{each:.6g}" for each in np.ravel(values)) for values in (leading, *averages)
        ]
        for label, text in zip(self._figures.values(), texts, strict=True):
            label.set_text(text)
        limits = result.settings["stopping"]
        spent = (
            np.max(result.nit) / (limits["generations"] or np.inf),
            np.mean(result.nfev) / (limits["max_evaluations"] or np.inf),
        )
        self._bar.set_value(float(min(max(spent), 1)))
        with self._best:
            if best.is_pareto:
                ui.label(
                    f"{best.front_size} points on the front; its best in each objective:"
                ).classes("text-xs")
            genes = best.space.columns(leaders)
            header = best.objective_names if best.is_pareto else ["value"]
            grid(
                ["gene", *header],
                [(name, *values) for name, values in genes.items()][:_MOST_GENES],
            )

    async def _draw(self) -> None:
        session, result, name = self._session, self._session.result, self._tabs.value
        wanted = (id(result), name, dict(session.labels))
        plot: Any = (
            session.file and session.file.plot if name == "Result" else _PLOTS.get(str(name))
        )
        if wanted == self._drawn or plot is None:
            return
        self._drawn, self._pictured, self._plot_error, address = wanted, result, "", ""
        figure = None

        def draw() -> Any:
            nonlocal figure
            assert result is not None
            shown = result if name == "Result" else _labelled(result, session.labels)
            return (figure := figure_of(lambda ax: plot(shown, ax), (8, 5)))

        if result is not None and (name != "Pareto" or result.is_pareto):
            try:
                address = await run.io_bound(rendered, draw) or ""
            except Exception as error:
                self._plot_error = (
                    f"There is no picture: {explain(error, session.file and session.file.path)}"
                )
        is_front = result is not None and name == "Pareto" and address
        self._places = (
            (result, _places_of(one_run(result), figure)) if is_front and result else None
        )
        show(self._image, address)
        self._hint.set_visibility(result is None)

    def _pick(self, event: Any) -> None:
        """Show the design whose point, in the picture that is on the page, is nearest the click."""
        if self._places is None or not len(self._places[1]):
            return
        result, places = self._places
        index = int(np.nanargmin(np.linalg.norm((places - event.args) * [8, 5], axis=1)))
        table = columns(one_run(_labelled(result, self._session.labels)))
        rows = [(name, each[index]) for name, each in table.items() if name not in _OF_THE_RUN]
        with self._design.clear():
            ui.label(f"Point {index} of the front").classes("text-xs")
            grid(("", "value"), rows[: 2 * _MOST_GENES])
        self._design_card.set_visibility(True)


def _places_of(run: Result, figure: Any) -> np.ndarray:
    """Where each point of the front was drawn, as shares of the picture's width and height."""
    from mpl_toolkits.mplot3d.proj3d import proj_transform

    ax, points = figure.axes[0], run.fun[:, :3]
    if ax.name == "3d":
        points = np.transpose(proj_transform(*points.T, ax.get_proj())[:2])
    return figure.transFigure.inverted().transform(ax.transData.transform(points))
