"""The progress bar, on standard error."""

import contextlib
import sys
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(
    wanted: bool | None,
) -> Iterator[Callable[[Callable[[], tuple[float, str]]], None]]:
    """Yield `show(measure)`, where `measure()` gives the share done and a note.

    Unless told otherwise the bar appears only on a terminal, and `measure` is not called without.
    """
    if not (sys.stderr is not None and sys.stderr.isatty() if wanted is None else wanted):
        yield lambda measure: None
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = (
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}"),
    )
    console = Console(stderr=True)
    with Progress(
        *columns, console=console, transient=wanted is None, redirect_stdout=False
    ) as bar:
        task = bar.add_task("compiling", total=None)

        def show(measure: Callable[[], tuple[float, str]]) -> None:
            done, note = measure()
            bar.update(task, completed=done, total=1, description=note)

        yield show
