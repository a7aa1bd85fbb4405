"""Carrying a group of curves through the search and the finish, in rounds that can be ended."""

import contextlib
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxga._core.arrays import one_row
from jaxga.backend.cluster import WorkersLost
from jaxga.backend.executor import Executor, here, open_executor, reader, writer
from jaxga.backend.threads import CALL_SECONDS
from jaxga.fitting.finish import Solution, finish, is_searched, no_solution
from jaxga.fitting.jobs import Group, Job
from jaxga.fitting.search import Finding, Round, no_finding, search
from jaxga.fitting.simplex import trim
from jaxga.fitting.target import Recipe

# Genetic runs in the first round, which is enough for an easy curve.
_FIRST_ROUND = 6


class Clock:
    """Whether a call must end early, and why. Time spent compiling does not count.

    Attributes:
        reason: Empty until then.
    """

    def __init__(self, max_time: float | None, cancel: threading.Event | None) -> None:
        self._max_time, self._cancel = max_time, cancel
        self._began, self.reason = time.perf_counter(), ""

    def is_up(self) -> bool:
        if self._cancel is not None and self._cancel.is_set():
            self.reason = self.reason or "interrupted"
        if self._max_time is not None and time.perf_counter() - self._began >= self._max_time:
            self.reason = self.reason or f"the time limit of {self._max_time:g} s was reached"
        return bool(self.reason)

    @contextlib.contextmanager
    def paused(self) -> Any:
        since = time.perf_counter()
        yield
        self._began += time.perf_counter() - since

    @contextlib.contextmanager
    def interruptible(self) -> Any:
        try:
            yield
        except KeyboardInterrupt:
            self.reason = "interrupted"
        except WorkersLost as error:
            warnings.warn(str(error), stacklevel=6)
            self.reason = "the cluster was lost"


class Found(NamedTuple):
    """What became of each curve of a group; `solution` is valid where the search made a run."""

    finding: Finding
    solution: Solution


class Controls(NamedTuple):
    """How one call of `fit` runs. `on_progress` is told the share of curves that are done."""

    key: Any
    effort: float
    clock: Clock
    on_progress: Callable[[float], None]
    threads: int | None
    workers: Any


class GroupRunner:
    """Holds the programs for one group, and runs them on all or some of its curves."""

    def __init__(self, recipe: Recipe, group: Group, controls: Controls) -> None:
        self.recipe, self._clock, self._on_progress = recipe, controls.clock, controls.on_progress
        count = len(group.indices)
        self._executor = open_executor(recipe, count, controls.threads, None, controls.workers)
        first = Round(one_row(group.thinned), one_row(no_finding(1, recipe)), np.int32(0))
        examples: dict[Any, Any] = {search: first} if is_searched(recipe) else {}
        with self._clock.paused():
            self._executor.prepare(examples | {finish: one_row(group.whole)})
            self._executor.wait()

    def run(self, group: Group) -> Found:
        finding, solution = no_finding(len(group.indices), self.recipe), no_solution(group.whole)
        is_finished = np.zeros(len(group.indices), bool)

        def finish_searched(executor: Executor, should_halt: Callable[[], bool]) -> None:
            def record(rows: np.ndarray, new: Solution) -> None:
                writer(solution)(rows, new)
                is_finished[rows] = True

            jobs = reader(group.whole._replace(start=finding.best))
            rows = np.flatnonzero((finding.runs > 0) & ~is_finished)
            executor.run(finish, rows, jobs, record, 1, should_halt)

        with self._clock.interruptible():
            if is_searched(self.recipe):
                self._search(group.thinned, finding)
            elif not self._clock.is_up():
                finding.best[:] = np.nan_to_num(group.whole.start, nan=0.5)
                finding.runs[:], finding.is_done[:] = 1, True
            finish_searched(self._executor, self._clock.is_up)
            self._trim_where_needed(group.whole, solution)
        if np.any((finding.runs > 0) & ~is_finished):  # so that an early end loses nothing
            finish_searched(here(self._executor), lambda: False)
        return Found(finding, solution)

    def refit(self, group: Group, found: Found, start: np.ndarray | None = None) -> Found:
        """The finish once more for the curves that have a fit, by default from where it ended."""
        solution = jax.tree.map(np.array, found.solution)
        jobs = group.whole._replace(start=found.solution.unit if start is None else start)
        rows = np.flatnonzero(solution.cost < np.inf)
        with self._clock.interruptible():
            self._executor.run(finish, rows, reader(jobs), writer(solution), 1, self._clock.is_up)
            self._trim_where_needed(jobs, solution)
            if not self._clock.is_up():
                return found._replace(solution=solution)
        return found

    def _search(self, jobs: Job, finding: Finding) -> None:
        """Each round takes only the curves that are not done, so hard ones hold up no others."""

        def should_halt() -> bool:
            self._on_progress(float(finding.is_done.mean()))
            return self._clock.is_up()

        until, length, pool = 0, _FIRST_ROUND, self._executor.pool
        while len(rows := np.flatnonzero(~finding.is_done)) and not should_halt():
            until += length
            rounds = reader(Round(jobs, finding, np.full(len(finding.runs), until, np.int32)))
            self._executor.run(search, rows, rounds, writer(finding), length, should_halt)
            timely = CALL_SECONDS / (self._executor.tile.width * (pool.step_seconds or 1))
            length = int(np.clip(timely, _FIRST_ROUND, 4 * length))

    def _trim_where_needed(self, jobs: Job, solution: Solution) -> None:
        """Nelder-Mead where the loss has a kink at the optimum or a parameter shows no slope."""
        recipe = self.recipe
        is_movable = jobs.box.movable(recipe.space) & ~jobs.held
        is_blind = (~solution.triangle.any(axis=1) & is_movable).any(axis=1)
        is_rough = recipe.loss.penalty == "absolute" or not recipe.is_differentiable
        effort = jobs.effort * (recipe.loss.penalty != "absolute")
        trimmed = jobs._replace(start=np.array(solution.unit), effort=effort)
        is_open, rows = is_movable.any(axis=1) & (solution.cost < np.inf) & is_searched(recipe), []
        for row in np.flatnonzero((is_blind | is_rough) & is_open).tolist():
            if self._clock.is_up():
                break
            trimmed.start[row] = trim(recipe, one_row(reader(trimmed)(np.array([row]))))
            rows.append(row)
        self._executor.run(finish, np.array(rows, int), reader(trimmed), writer(solution))
