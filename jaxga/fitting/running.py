"""Carrying a group of curves through the search and the finish, in rounds that can be ended."""

import contextlib
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxga._core.arrays import one_row
from jaxga._core.modes import warn_user
from jaxga.backend.cluster import WorkersLost
from jaxga.backend.executor import Executor, here, open_executor, reader, writer
from jaxga.backend.threads import CALL_SECONDS
from jaxga.fitting import closer_look, features
from jaxga.fitting.finish import Solution, finish, is_searched, no_solution
from jaxga.fitting.jobs import Group, Job
from jaxga.fitting.search import Finding, Round, no_finding, search
from jaxga.fitting.simplex import trim
from jaxga.fitting.target import Recipe
from jaxga.fitting.verdict import compare

# Genetic runs in the first round, which is enough for an easy curve.
_FIRST_ROUND = 6
_AIMED_RUNS, _FINISHED_TRIALS = 24, 2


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
            warn_user(str(error))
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
            if self.recipe.is_users and is_searched(self.recipe):
                self._look_closer(group, finding, solution)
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

    def _search(self, jobs: Job, finding: Finding, most: np.ndarray | None = None) -> None:
        """Each round takes only the curves that are not done, so hard ones hold up no others.

        With the `most` runs for each, these are trials that the progress does not show.
        """

        def should_halt() -> bool:
            if most is None:
                self._on_progress(float(finding.is_done.mean()))
            return self._clock.is_up()

        until, length, pool = 0, _FIRST_ROUND, self._executor.pool
        while len(rows := np.flatnonzero(~finding.is_done)) and not should_halt():
            until += length
            ends = np.full(len(finding.runs), until) if most is None else np.minimum(most, until)
            rounds = reader(Round(jobs, finding, ends.astype(np.int32)))
            self._executor.run(search, rows, rounds, writer(finding), length, should_halt)
            timely = CALL_SECONDS / (self._executor.tile.width * (pool.step_seconds or 1))
            length = int(np.clip(timely, _FIRST_ROUND, 4 * length))
            if most is not None:
                finding.is_done[finding.runs >= most] = True

    def _look_closer(self, group: Group, finding: Finding, solution: Solution) -> None:
        """Go after the features that are left in the residuals, for as long as that helps."""
        kind, points = self.recipe.loss.kind, group.thinned.curve.y.shape[1]
        every = compare(group.whole.curve, solution.predicted, kind)
        for row, missed in features.left_in(every).items():
            whole, own = reader((group.whole, solution))(rows := np.array([row]))
            compared, size = compare(whole.curve, own.predicted, kind), self.recipe.space.size
            known = closer_look.in_the_data(compared, size) if every.x.shape[1] > points else []
            for _ in range(size):
                jobs = closer_look.trials(whole, own.unit[0], missed, known, points)
                best, runs = self._best_of(jobs, whole)
                finding.runs[row] += runs
                finding.is_done[row] &= not self._clock.is_up()
                if not best.cost[0] < own.cost[0] * (1 - 1e-6):
                    break
                writer(solution)(rows, own := best)
                known += missed
                compared = compare(whole.curve, own.predicted, kind)
                if not (missed := features.left_in(compared).get(0, [])):
                    break

    def _best_of(self, trials: Job, whole: Job) -> tuple[Solution, int]:
        """The best finish, on the `whole` curve, of the best few trials; and their genetic runs."""
        most = np.ceil(trials.effort * _AIMED_RUNS)
        most[0] *= _AIMED_RUNS // 4  # it has no hint
        self._search(trials, finding := no_finding(len(most), self.recipe), most)
        starts = finding.best[np.argsort(finding.cost, kind="stable")[:_FINISHED_TRIALS]]
        jobs = reader(whole)(np.zeros(len(starts), int))._replace(start=starts)
        ends, rows = no_solution(jobs), np.arange(len(starts))
        self._executor.run(finish, rows, reader(jobs), writer(ends), 1, self._clock.is_up)
        return reader(ends)(np.argsort(ends.cost, kind="stable")[:1]), int(finding.runs.sum())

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
