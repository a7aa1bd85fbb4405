"""Carrying a group of curves through the search and the finish, in rounds that can be ended."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxga._core.arrays import one_row
from jaxga.backend.driver import Driver
from jaxga.backend.executor import Executor, here, reader, writer
from jaxga.backend.threads import CALL_SECONDS
from jaxga.engine.host.neighbourhood import EVALUATIONS_PER_GENE, Neighbourhood, descend
from jaxga.engine.host.point_function import PointFunction
from jaxga.fitting.jobs import Group, Job
from jaxga.fitting.judging import features
from jaxga.fitting.judging.verdict import compare
from jaxga.fitting.search import closer_look
from jaxga.fitting.search.finish import Solution, finish, is_convincing, is_searched, no_solution
from jaxga.fitting.search.genetic import Finding, Round, no_finding, search
from jaxga.fitting.search.journal import Journal
from jaxga.fitting.search.target import Recipe, Target
from jaxga.problem.genes import Real
from jaxga.problem.layout import build_space
from jaxga.problem.space import Space
from jaxga.pure.objective import Objective
from jaxga.pure.returns import Evaluation

# Genetic runs in the first round, which is enough for an easy curve.
_FIRST_ROUND = 6
_FEW_CURVES = 20
_AIMED_RUNS, _FINISHED_TRIALS = 24, 2
_AWAY_FROM_BOUNDS = (0.25, 0.5, 0.75)


class Found(NamedTuple):
    """What became of each curve of a group; `solution` is valid where its cost is a number.

    Attributes:
        rival_values: (curves, 2, parameters) of other minima that may fit about as well.
        rival_costs: Theirs; infinite where there is none.
    """

    finding: Finding
    solution: Solution
    rival_values: np.ndarray
    rival_costs: np.ndarray

    @classmethod
    def nothing(cls, recipe: Recipe, jobs: Job) -> "Found":
        finding = no_finding(count := len(jobs.start), recipe)
        return cls(finding, no_solution(jobs), finding.rivals * np.nan, np.full((count, 2), np.inf))


class GroupRunner:
    """Holds the programs for one group, and runs them on all or some of its curves.

    Args:
        share: If above 0, a descent from each complete start comes first. It stands if it leaves
            only noise, and less than this share of the data's variation.
    """

    def __init__(
        self, recipe: Recipe, group: Group, driver: Driver, journal: Journal, share: float = 0
    ) -> None:
        self.recipe, self._driver, self._journal, self._share = recipe, driver, journal, share
        self._executor, self._searcher = (driver.executor(recipe, len(group.indices)) for _ in "12")
        first = Round(one_row(group.thinned), one_row(no_finding(1, recipe)), np.int32(0))
        self._unprepared: dict[Any, Any] = {search: first}
        with self._driver.compiling():
            self._executor.prepare({finish: one_row(group.whole)})

    def get_ready(self, count: int) -> None:
        """To `run` so many curves. Among many, one will need the search, so it compiles now too."""
        with self._driver.compiling():
            if is_searched(self.recipe) and (self._share == 0 or count > _FEW_CURVES):
                self._prepare_search()
            self._executor.wait()

    def run(self, group: Group) -> Found:
        found = Found.nothing(self.recipe, group.whole)
        finding, solution = found[:2]
        is_finished = np.zeros(len(group.indices), bool)

        def finish_searched(executor: Executor, should_halt: Callable[[], bool]) -> None:
            def record(rows: np.ndarray, new: Solution) -> None:
                is_finished[rows], is_better = True, ~(solution.cost[rows] < new.cost)
                if not is_better.all():
                    rows, new = rows[is_better], reader(new)(is_better)
                writer(solution)(rows, new)

            jobs = reader(group.whole._replace(start=finding.best))
            rows = np.flatnonzero((finding.runs > 0) & ~is_finished)
            executor.run(finish, rows, jobs, record, 1, should_halt)

        with self._driver.interruptible():
            if is_searched(self.recipe):
                blank = no_finding(len(is_finished), self.recipe)
                kept = self._journal.kept((group.thinned, self.recipe.fills_slopes), blank)
                self._driver.measure = lambda: (float(kept.is_done.mean()), "fitting")
                try:
                    if self._share:
                        self._descend_first(group.whole, kept, solution)
                    self._search(group.thinned, kept)
                finally:
                    writer(finding)(np.arange(len(is_finished)), kept)
            elif not self._driver.should_halt():
                finding.best[:] = np.nan_to_num(group.whole.start, nan=0.5)
                finding.runs[:], finding.is_done[:] = 1, True
            finish_searched(self._executor, self._driver.should_halt)
            if not group.whole.held.any():
                self._finish_rivals(group, found)
                self._reseed(group.whole, found)
            if self.recipe.is_general and is_searched(self.recipe):
                self._look_closer(group, finding, solution)
                self._leave_bounds(group, found)
            self._trim_where_needed(group.whole, solution)
        if np.any((finding.runs > 0) & ~is_finished):  # so that an early end loses nothing
            finish_searched(here(self._executor), lambda: False)
        finding.is_done[(finding.runs == 0) & np.isnan(solution.cost)] = False
        return found

    def _prepare_search(self) -> None:
        if self._unprepared:
            self._searcher.prepare(self._unprepared)
            self._unprepared = {}

    def _descend_first(self, jobs: Job, finding: Finding, solution: Solution) -> None:
        rows = np.flatnonzero(~np.isnan(jobs.start).any(axis=1))
        self._executor.run(
            finish, rows, reader(jobs), writer(solution), 1, self._driver.should_halt
        )
        finding.is_done[is_convincing(self.recipe, jobs, solution, self._share)] = True

    def _finish_rivals(self, group: Group, found: Found) -> None:
        """Follow the other minima that the search came by to their ends; one may be the best."""
        finding = found.finding
        is_guessed = ~self.recipe.linear & (group.whole.box.high > group.whole.box.low)
        is_close = finding.rival_cost < finding.cost * (1 + 10 / group.thinned.observations)
        is_apart = (is_guessed & (np.abs(finding.rivals[:, 1] - finding.unit) > 1e-3)).any(axis=1)
        for place, is_tried in enumerate([is_close, is_apart & (finding.cost < np.inf)]):
            if not len(rows := np.flatnonzero(is_tried)):
                continue
            jobs = reader(group.whole)(rows)._replace(start=finding.rivals[rows, place])
            _take_in(found, rows, self.finished(jobs), place)

    def _reseed(self, jobs: Job, found: Found) -> None:
        """A small term seldom survives a search, since it can always help out a large one."""
        space, solution = self.recipe.space, found.solution
        rows = np.flatnonzero((solution.cost < np.inf) & (found.finding.runs > 0))
        if not (len(rows) and hasattr(self.recipe.model, "reseedings")):
            return
        jobs = reader(jobs)(rows)
        for part in self.recipe.model.reseedings(jobs.curve):
            is_part, rest = np.isin(space.names, list(part)), solution.unit[rows]
            values = np.repeat(
                solution.values[None, rows], np.shape(next(iter(part.values())))[1], 0
            )
            for name, trials in part.items():
                values[..., space.names.index(name)] = trials.T
            for number, each in enumerate(values):
                start = np.where(is_part, jobs.box.to_unit(each, np), rest)
                ends = self.finished(
                    jobs._replace(start=start, held=jobs.held | (is_part & (number == 0)))
                )
                if number == 0:
                    rest = np.where(ends.cost[:, None] < np.inf, ends.unit, rest)
                else:
                    _take_in(found, rows, ends, 0)

    def finished(self, jobs: Job) -> Solution:
        """The descent from each job's start."""
        ends, rows = no_solution(jobs), np.arange(len(jobs.start))
        self._executor.run(finish, rows, reader(jobs), writer(ends), 1, self._driver.should_halt)
        return ends

    def refit(self, group: Group, found: Found, start: np.ndarray | None = None) -> Found:
        """The finish once more for the curves that have a fit, by default from where it ended."""
        solution = jax.tree.map(np.array, found.solution)
        jobs = group.whole._replace(start=found.solution.unit if start is None else start)
        rows = np.flatnonzero(solution.cost < np.inf)
        with self._driver.interruptible():
            self._executor.run(
                finish, rows, reader(jobs), writer(solution), 1, self._driver.should_halt
            )
            self._trim_where_needed(jobs, solution)
            if not self._driver.should_halt():
                return found._replace(solution=solution, rival_costs=found.rival_costs + np.inf)
        return found

    def _search(self, jobs: Job, finding: Finding, most: np.ndarray | None = None) -> None:
        """Each round takes only the curves that are not done, so hard ones hold up no others.

        `most` limits the runs of each.
        """
        length, executor, driver = _FIRST_ROUND, self._searcher, self._driver
        if not (finding.is_done.all() or driver.should_halt()):
            with driver.compiling():
                self._prepare_search()
                executor.wait()
        for rows in driver.rounds(lambda: np.flatnonzero(~finding.is_done)):
            if driver.checkpoint:  # which is saved between rounds
                each_thread = (
                    driver.checkpoint_seconds / length / (executor.pool.step_seconds or np.inf)
                )
                rows = rows[
                    : len(executor.pool.devices) * max(int(each_thread), 2 * executor.tile.width)
                ]
            ends = (
                finding.runs + length if most is None else np.minimum(most, finding.runs + length)
            )
            rounds = reader(Round(jobs, finding, ends.astype(np.int32)))
            with self._haltable(executor, finding, rows):
                executor.run(search, rows, rounds, writer(finding), length, driver.should_halt)
            timely = CALL_SECONDS / (executor.tile.width * (executor.pool.step_seconds or 1))
            length = int(np.clip(timely, _FIRST_ROUND, 4 * length))
            if most is not None:
                finding.is_done[finding.runs >= most] = True

    @contextlib.contextmanager
    def _haltable(self, executor: Executor, finding: Finding, rows: np.ndarray) -> Iterator[None]:
        """A round of a slow host model would outlast any limit, so its calls are cut short."""
        if not self.recipe.is_host:
            yield
            return
        host = self.recipe.model.function.value
        host.is_halted = executor.pool.halted.is_set
        try:
            yield
        finally:
            host.is_halted = bool
            finding.is_done[rows] &= sys.exception() is None and not self._driver.should_halt()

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
                finding.is_done[row] &= not self._driver.should_halt()
                if not best.cost[0] < own.cost[0] * (1 - 1e-6):
                    break
                writer(solution)(rows, own := best)
                known += missed
                compared = compare(whole.curve, own.predicted, kind)
                if not (missed := features.left_in(compared).get(0, [])):
                    break

    def _leave_bounds(self, group: Group, found: Found) -> None:
        """A bound may hold a fit whose twin, such as a phase one turn away, is free and better.

        The points that the search sees of a long curve are too few to tell the two apart.
        """
        jobs, solution = group.whole, found.solution
        if jobs.curve.y.shape == group.thinned.curve.y.shape or jobs.held.any():
            return
        is_stuck = jobs.box.on_bound(self.recipe.space, solution.unit)
        if not len(rows := np.flatnonzero(is_stuck.any(axis=1) & (solution.cost < np.inf))):
            return
        jobs, ends = reader(jobs)(rows), solution.unit[rows]
        for place in _AWAY_FROM_BOUNDS:
            starts = np.where(is_stuck[rows], place, ends)
            _take_in(found, rows, self.finished(jobs._replace(start=starts)), 0)

    def _best_of(self, trials: Job, whole: Job) -> tuple[Solution, int]:
        """The best finish, on the `whole` curve, of the best few trials; and their genetic runs."""
        most = np.ceil(trials.effort * _AIMED_RUNS)
        most[0] *= _AIMED_RUNS // 4  # it has no hint
        self._search(trials, finding := no_finding(len(most), self.recipe), most)
        starts = finding.best[np.argsort(finding.cost, kind="stable")[:_FINISHED_TRIALS]]
        ends = self.finished(reader(whole)(np.zeros(len(starts), int))._replace(start=starts))
        return reader(ends)(np.argsort(ends.cost, kind="stable")[:1]), int(finding.runs.sum())

    def _trim_where_needed(self, jobs: Job, solution: Solution) -> None:
        """Nelder-Mead where the loss has a kink at the optimum or a parameter shows no slope."""
        recipe = self.recipe
        is_movable = jobs.box.movable(recipe.space) & ~jobs.held
        is_blind = (~solution.triangle.any(axis=1) & is_movable).any(axis=1)
        is_rough = recipe.loss.penalty == "absolute" or not recipe.is_smooth
        effort = jobs.effort * (recipe.loss.penalty != "absolute")
        trimmed = jobs._replace(start=np.array(solution.unit), effort=effort)
        is_open, rows = is_movable.any(axis=1) & (solution.cost < np.inf) & is_searched(recipe), []
        for row in np.flatnonzero((is_blind | is_rough) & is_open).tolist():
            if self._driver.should_halt():
                break
            trimmed.start[row] = trim(recipe, one_row(reader(trimmed)(np.array([row]))))
            rows.append(row)
        self._executor.run(finish, np.array(rows, int), reader(trimmed), writer(solution))


def _take_in(found: Found, rows: np.ndarray, ends: Solution, place: int) -> None:
    """The better of each pair of minima is the fit. The other may be its rival, or its twin."""
    _, solution, values, costs = found
    wins = ends.cost < solution.cost[rows] * (1 - 1e-9)
    lost = np.where(wins, solution.cost[rows], ends.cost)
    is_other = np.abs(ends.cost - solution.cost[rows]) > 1e-6 * ends.cost
    is_rival = (lost < costs[rows, place]) & (is_other | (place == 1))
    values[rows[is_rival], place] = np.where(wins[:, None], solution.values[rows], ends.values)[
        is_rival
    ]
    costs[rows[is_rival], place] = lost[is_rival]
    writer(solution)(rows[wins], reader(ends)(wins))


class _Cost(Objective):
    """The objective of the simplex, whose `data` is a `Target`."""

    def __call__(self, space: Space, values: Array, context: Any, **_: Any) -> Evaluation:
        target = self.data
        return Evaluation(
            jax.vmap(lambda unit: target.cost(target.residuals(unit)))(values)[:, None]
        )


def trim(recipe: Recipe, job: Job) -> np.ndarray:
    """A point of the unit cube that is no worse than the job's start."""
    is_movable = job.box.movable(recipe.space) & ~job.held
    genes = Real(np.where(is_movable, 0, job.start), np.where(is_movable, 1, job.start))
    target = Target.of(recipe, job).for_search
    function = PointFunction(_Cost(target), build_space(genes))
    near = Neighbourhood(function, job.start, 0, None, None, EVALUATIONS_PER_GENE * len(job.start))
    near.of(job.start)
    descend(near, 1e-10)
    return near.best.values
