"""What carries one call of `solve` or `fit`: its cores, its clock, its progress, its checkpoint."""

import contextlib
import enum
import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np

from jaxga._core.modes import warn_user
from jaxga.backend.cluster import WorkersLost
from jaxga.backend.executor import Executor, open_executor

# Saves are spaced so that they take at most this share of the time.
_COST_SHARE = 0.03
_SHOW_SECONDS = 0.1


class EarlyEnd(enum.Enum):
    INTERRUPTED = enum.auto()
    TIME = enum.auto()
    CLUSTER_LOST = enum.auto()


class Driver:
    """Use it in a `with`, and do the work in `rounds`.

    Attributes:
        early_end: Why the call must end before its work is done; None until then.
        measure: Set by the caller. It gives the share that is done and a note, or None.
        write: Set by the caller. It writes the work so far to a path.
    """

    def __init__(
        self,
        *,
        threads: int | None = None,
        workers: Any = None,
        tile_width: int | None = None,
        max_time: float | None = None,
        cancel: threading.Event | None = None,
        progress: bool | None = None,
        checkpoint: str | PathLike[str] | None = None,
        checkpoint_seconds: float = 5.0,
    ) -> None:
        self._machines = threads, tile_width, workers
        self.max_time, self._cancel, self._wants_bar = max_time, cancel, progress
        self.checkpoint = None if checkpoint is None else _writable(checkpoint)
        self.checkpoint_seconds, self._is_failing = checkpoint_seconds, False
        self._next_save = self._next_show = 0.0
        self.early_end: EarlyEnd | None = None
        self.measure: Callable[[], tuple[float, str] | None] = lambda: None
        self.write: Callable[[Path], None] = lambda path: None

    def __enter__(self) -> Self:
        self._stack = contextlib.ExitStack()
        self._show = self._stack.enter_context(progress_bar(self._wants_bar))
        self._began = time.perf_counter()
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.close()

    def executor(self, shared: Any, rows: int) -> Executor:
        return open_executor(shared, rows, *self._machines)

    def local_executor(self, shared: Any, rows: int) -> Executor:
        return open_executor(shared, rows, *self._machines[:2])

    @property
    def seconds_left(self) -> float:
        spent = time.perf_counter() - self._began
        return math.inf if self.max_time is None else self.max_time - spent

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """The time inside does not count against the limit."""
        since = time.perf_counter()
        yield
        self._began += time.perf_counter() - since

    @contextlib.contextmanager
    def interruptible(self) -> Iterator[None]:
        """Inside, Ctrl-C and the loss of a cluster are early ends, and no errors."""
        try:
            yield
        except KeyboardInterrupt:
            self.early_end = EarlyEnd.INTERRUPTED
        except WorkersLost as error:
            warn_user(str(error))
            self.early_end = EarlyEnd.CLUSTER_LOST

    def should_halt(self) -> bool:
        """Ask often, since this also shows the progress."""
        if (now := time.perf_counter()) > self._next_show:
            self._next_show = now + _SHOW_SECONDS
            self._show(self.measure)
        if self._cancel is not None and self._cancel.is_set():
            self.early_end = self.early_end or EarlyEnd.INTERRUPTED
        if self.seconds_left <= 0:
            self.early_end = self.early_end or EarlyEnd.TIME
        return self.early_end is not None

    def rounds(self, unfinished: Callable[[], np.ndarray]) -> Iterator[np.ndarray]:
        """The rows that need more work, again and again, with checkpoints in between."""
        while not self.should_halt() and len(rows := unfinished()):
            if time.perf_counter() >= self._next_save:
                self.save()
            yield rows
        self._show(self.measure)

    def save(self) -> None:
        """A failure is a warning: the work goes on, and the previous file stands."""
        if self.checkpoint is None:
            return
        began, seconds = time.perf_counter(), self.checkpoint_seconds
        try:
            self.write(self.checkpoint)
            self._is_failing = False
        except OSError as error:
            if not self._is_failing:
                warn_user(
                    f"could not save {self.checkpoint} ({error}); the previous checkpoint is kept"
                )
            self._is_failing = True
        now = time.perf_counter()
        self._next_save = now + (seconds and max(seconds, (now - began) / _COST_SHARE))


def _writable(path: str | PathLike[str]) -> Path:
    folder = Path(path).resolve().parent
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise OSError(f"cannot write the checkpoint {path}: {folder} is not a writable folder")
    return Path(path)


@contextlib.contextmanager
def progress_bar(
    wanted: bool | None,
) -> Iterator[Callable[[Callable[[], tuple[float, str] | None]], None]]:
    """Yield `show(measure)`, where `measure()` gives the share done and a note.

    By default the bar, on standard error, appears only on a terminal. Without it nothing is asked.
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

        def show(measure: Callable[[], tuple[float, str] | None]) -> None:
            if found := measure():
                bar.update(task, completed=found[0], total=1, description=found[1])

        yield show
