"""Running an objective that Python must call: one generation at a time, through ask and tell."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from jaxga._core.arrays import one_row
from jaxga._core.component import assign
from jaxga.engine.host.evaluator import Evaluator, count_constraints, count_objectives
from jaxga.engine.host.stepper import Stepper, Turn
from jaxga.engine.host.value_cache import ValueCache
from jaxga.engine.plan import Plan, saved_counts
from jaxga.engine.run_table import RunTable
from jaxga.engine.runner import Halt, Point, Runner
from jaxga.results.result import Result

# Runs whose evaluations are pooled.
_GROUP = 64
_NO_TABLE_YET: Any = None


class HostRunner(Runner):
    """The table holds whole generations only, so a checkpoint resumes exactly."""

    def __init__(self, plan: Plan) -> None:
        self.task, self._plan, options = plan.task, plan, plan.options
        algorithm = self.task.search.algorithm
        local_search = algorithm.local_search and (algorithm.local_search, algorithm.focus)
        self._evaluator = Evaluator(
            plan.point_function(), local_search, options.workers, options.timeout
        )
        self._steppers = [Stepper(self.task, plan.batch)]
        self.platform = self._stepper.device.platform
        self.table, self.errors, self.witnesses = _NO_TABLE_YET, self._evaluator.errors, []
        self._cache = ValueCache() if options.cache else None
        self._unfinished: list[Turn] = []
        self._unstarted = list(np.arange(plan.batch.size)[:, None])

    @property
    def is_started(self) -> bool:
        return not self._unstarted and all(turn.state for turn in self._unfinished)

    @property
    def late_seconds(self) -> float:
        return sum(each.compiling_seconds for each in self._steppers)

    @property
    def _stepper(self) -> Stepper:
        return self._steppers[-1]

    def start(self, should_halt: Halt) -> None:
        while self._unstarted:
            rows, self._unstarted = self._unstarted[:_GROUP], self._unstarted[_GROUP:]
            if not self._ask_and_evaluate(rows, [None] * len(rows), should_halt):
                return
            self._record_unfinished()

    def restore(self, saved: Result) -> None:
        self._make_table(*saved_counts(saved))
        self._unstarted = []
        self.errors.update(saved.errors)
        self.table.restore(saved)

    def recall(self, saved: Result | None) -> None:
        if self._cache and saved and "cache.points" in saved._arrays:
            datasets = self._plan.batch.datasets_of(np.arange(self._plan.batch.size))
            self._cache.restore(saved._arrays, self.task.search.objective, datasets)
        elif self._cache:  # `nfev` counts points that the cache has not seen
            self.task = assign(self.task, "search.stopping.variety", None)
            self._steppers.append(Stepper(self.task, self._plan.batch))

    def cached(self) -> dict[str, np.ndarray]:
        search = self.task.search
        if self._cache is None or (search.stopping.variety is None and search.space.variety):
            return {}
        return self._cache.arrays(self.table.arrays["nfev"], search.objective, search.space.low)

    def judge(self) -> None:
        for row in self.table.live[:, None]:
            self.table.status[row] = self._stepper.judge(row, self.table.read(row)).status

    def advance(self, rows: np.ndarray, until: int, should_halt: Halt) -> None:
        behind = rows[self.table.generation[rows] < until]
        for first in range(0, len(behind), _GROUP):
            group = list(behind[first : first + _GROUP, None])
            states = [self.table.read(row) for row in group]
            for _ in range(self.task.search.algorithm.stages):
                if not self._ask_and_evaluate(group, states, should_halt):
                    return
                reports = list(map(self._stepper.tell, self._unfinished))
                states = [report.state for report in reports]
            self._unfinished = []
            for row, report in zip(group, reports, strict=True):
                self.table.write(row, report)

    def evaluate(self, points: Sequence[Point]) -> list[Any]:
        return self._evaluator.evaluate(points)

    def salvage(self) -> None:
        if self.table is None and not any(turn.request.outcomes for turn in self._unfinished):
            raise KeyboardInterrupt("the run ended before anything was evaluated")
        self._unfinished += [self._stepper.ask(row, None) for row in self._unstarted]
        self._unstarted = []
        self._record_unfinished()

    def close(self) -> None:
        self._evaluator.close()

    def _make_table(self, objectives: int, constraints: int) -> None:
        """Its shapes depend on the number of objectives, and show in a tell of nothing."""
        self.task, batch = self._plan.task_for(objectives, constraints), self._plan.batch
        self._steppers.append(Stepper(self.task, batch))
        report = self._stepper.tell(self._stepper.ask(np.zeros(1, int), None))
        self.table = RunTable(one_row(report), batch.size, self._plan.options.history)

    def _ask_and_evaluate(self, rows: list[np.ndarray], states: list[Any], halt: Halt) -> bool:
        """False if that was cut short."""
        self._unfinished = list(map(self._stepper.ask, rows, states))
        requests = [turn.request for turn in self._unfinished]
        with self._cache.sparing(requests) if self._cache else nullcontext(requests) as unknown:
            if unknown:
                self._evaluator.fill(unknown, halt)
        self.witnesses = self.witnesses or self._evaluator.witnesses(requests[0])
        return all(request.is_complete for request in requests)

    def _record_unfinished(self) -> None:
        """Close each generation that is under way with the evaluations that it has."""
        if self.table is None:
            requests = [turn.request for turn in self._unfinished]
            self._make_table(count_objectives(requests) or 1, count_constraints(requests))
        while self._unfinished:
            turn = self._unfinished[-1]
            report = self._stepper.tell(turn)
            while report.state.stage > 0:
                report = self._stepper.tell(self._stepper.ask(turn.row, report.state))
            self.table.append(turn.row, report, first=turn.state is None)
            self._unfinished.pop()
