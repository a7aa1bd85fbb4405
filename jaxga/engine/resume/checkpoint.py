"""Saving a study as it goes."""

import os
import time
from collections.abc import Callable
from os import PathLike
from pathlib import Path

from jaxga._core.modes import warn_user
from jaxga.results.result import Result

# Saves are spaced so that they take at most this share of the time.
_COST_SHARE = 0.03


class Checkpoint:
    def __init__(self, path: str | PathLike[str], seconds: float) -> None:
        self.path, self._seconds = Path(path), seconds
        folder = self.path.resolve().parent
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise OSError(f"cannot write the checkpoint {path}: {folder} is not a writable folder")
        self._due, self._is_failing = 0.0, False

    def save_if_due(self, current: Callable[[], Result]) -> None:
        if time.perf_counter() >= self._due:
            self.save(current())

    def save(self, result: Result) -> None:
        """A failure is a warning: the run goes on, and the previous file stands."""
        began = time.perf_counter()
        try:
            result.save(self.path)
            self._is_failing = False
        except OSError as error:
            if not self._is_failing:
                message = f"could not save {self.path} ({error}); the previous checkpoint is kept"
                warn_user(message)
            self._is_failing = True
        now = time.perf_counter()
        self._due = now + (self._seconds and max(self._seconds, (now - began) / _COST_SHARE))
