"""Serving the page."""

import atexit
import socket
import tempfile
import threading
import webbrowser
from pathlib import Path

import uvicorn
from fastapi import FastAPI
from nicegui import ui

from jaxga.gui.fitting_desk import FittingDesk
from jaxga.gui.guard import Guard
from jaxga.gui.page import Page
from jaxga.gui.session import Session


def serve(listener: socket.socket, token: str, file: Path | None) -> None:
    """Until Ctrl-C. All tabs share one session, so a reload finds the run still going."""
    session, desk = Session(), FittingDesk()
    if file is not None:
        session.open(str(file))

    def page() -> None:
        Page(session, desk)

    app = FastAPI(openapi_url=None)
    ui.run_with(
        app,
        root=page,
        mount_path=f"/{token}",
        title="jaxga",
        favicon="🧬",
        show_welcome_message=False,
        reconnect_timeout=30,
    )
    guarded = Guard(app, token)
    try:
        uvicorn.Server(
            uvicorn.Config(
                guarded, log_level="warning", proxy_headers=False, timeout_graceful_shutdown=2
            )
        ).run([listener])
    finally:
        session.stop()


def open_browser(address: str) -> None:
    """Through a private file, since every local user can read a browser's command line."""
    with tempfile.NamedTemporaryFile("w", suffix=".html", delete=False) as file:
        file.write(
            f'<meta http-equiv="refresh" content="0;url={address}"><a href="{address}">jaxga</a>'
        )
    atexit.register(Path(file.name).unlink, missing_ok=True)
    threading.Thread(target=webbrowser.open, args=(Path(file.name).as_uri(),), daemon=True).start()
