"""The page as a whole."""

from nicegui import ui

from jaxga.gui.fitting import FittingPanel
from jaxga.gui.fitting_desk import FittingDesk
from jaxga.gui.monitor import Monitor
from jaxga.gui.session import Session
from jaxga.gui.setup import SetupPanel


class Page:
    """One browser tab. It polls the shared session, so it never waits for a run."""

    def __init__(self, session: Session, desk: FittingDesk) -> None:
        ui.colors(primary="#1f5f99")
        ui.query("body").classes("bg-slate-50")
        with ui.header().classes("items-center gap-6 py-0 px-4"):
            ui.label("jaxga").classes("text-xl font-semibold")
            with ui.tabs().props("no-caps") as tabs:
                ui.tab("Optimise")
                ui.tab("Fit curves")
            tabs.set_value("Optimise")
        with (
            ui.row()
            .classes("w-full no-wrap items-start gap-3")
            .bind_visibility_from(tabs, "value", value="Optimise")
        ):
            with ui.column().classes(
                "w-[29rem] shrink-0 gap-3 max-h-[calc(100vh-5rem)] overflow-y-auto no-wrap"
            ):
                setup = SetupPanel(session)
            with ui.column().classes("grow min-w-0 gap-3"):
                monitor = Monitor(session, lambda: not setup.has_faults)
        with ui.column().classes("w-full").bind_visibility_from(tabs, "value", value="Fit curves"):
            FittingPanel(desk)
        for panel in (setup, monitor):
            panel.refresh()
            ui.timer(0.15, panel.refresh)
