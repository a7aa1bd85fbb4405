"""Running an objective that Python must call: one generation at a time, through ask and tell."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxga.engine.batch import Batch
from jaxga.engine.compiled import Task, one_row
from jaxga.engine.host.evaluator import Evaluator, Request, count_objectives
from jaxga.engine.host.point_function import PointFunction
from jaxga.engine.host.stepper import Report, Stepper
from jaxga.engine.host.workers import Halt
from jaxga.engine.options import Options
from jaxga.engine.run_table import RunTable
from jaxga.problem.definition import Problem
from jaxga.pure.state import State

# Runs whose evaluations are pooled.
_GROUP = 64


class HostRunner:
    """The counterpart of `CompiledRunner`. The table holds whole generations only."""

    tile_width = 1

    def __init__(
        self,
        problem: Problem,
        task: Task,
        batch: Batch,
        options: Options,
        task_for: Callable[[int], Task],
    ) -> None:
        self.task, self._batch, self._every, self._task_for = task, batch, options.history, task_for
        search = task.search
        function = PointFunction(search.objective, search.space, problem, batch.datasets)
        improver = search.algorithm.local_search
        local_search = (improver, search.algorithm.focus) if improver and improver.on_host else None
        self._can_move = problem.repairs or local_search is not None
        self.evaluator = Evaluator(function, local_search, options.workers, options.timeout)
        self._stepper = Stepper(task)
        self.platform = self._stepper.device.platform
        self._objectives: int | None = None
        self._unfinished: list[tuple[np.ndarray, State | None, Request]] = []
        self._unstarted = [np.array([row]) for row in range(batch.size)]
        self.table: Any = None
        self.witnesses: list[dict[str, Any]] = []

    def wait(self) -> None:
        """Each program is compiled when it is first needed."""

    def start(self, should_halt: Halt) -> None:
        while self._unstarted:
            rows, self._unstarted = self._unstarted[:_GROUP], self._unstarted[_GROUP:]
            if not self._stage(rows, [None] * len(rows), should_halt):
                return
            self._record_unfinished()

    def prepare(self, objectives: int) -> None:
        """Make the table, once the number of objectives is known."""
        self._objectives, self.task = objectives, self._task_for(objectives)
        self._stepper = Stepper(self.task)
        row = np.zeros(1, int)
        state, _, line = one_row(self._tell(row, None, self._request(row, None)))
        self.table = RunTable(state, self._batch.size, line.shape[1], self._every)

    @property
    def is_started(self) -> bool:
        """Whether every run has its whole first population."""
        return not self._unstarted and all(state for _, state, _ in self._unfinished)

    def chunk_length(self, live: int, seconds: float) -> int:
        return 1

    def advance(self, rows: np.ndarray, until: int, should_halt: Halt) -> None:
        behind = rows[self.table.generation[rows] < until]
        for first in range(0, len(behind), _GROUP):
            group = list(behind[first : first + _GROUP, None])
            states = [self.table.read(row) for row in group]
            for _ in range(self.task.search.algorithm.stages):
                if not self._stage(group, states, should_halt):
                    return
                reports = [self._tell(*pending) for pending in self._unfinished]
                states = [report[0] for report in reports]
            self._unfinished = []
            for row, report in zip(group, reports, strict=True):
                self.table.write(row, *report)

    def judge(self) -> None:
        self._unstarted = []
        for row in self.table.live[:, None]:
            self.table.status[row] = self._stepper.judge(
                self._batch.inputs(row), self.table.read(row)
            )[1]

    def salvage(self) -> None:
        """After an early end, close the generation under way with the evaluations that it got."""
        if self.table is None and not any(request.outcomes for *_, request in self._unfinished):
            raise KeyboardInterrupt("the run ended before anything was evaluated")
        self._unfinished += [(row, None, self._request(row, None)) for row in self._unstarted]
        self._unstarted = []
        self._record_unfinished()

    def close(self) -> None:
        self.evaluator.close()

    def _stage(self, rows: list[np.ndarray], states: list[Any], should_halt: Halt) -> bool:
        """Ask and evaluate; False if that was cut short."""
        requests = [self._request(*pair) for pair in zip(rows, states, strict=True)]
        self._unfinished = list(zip(rows, states, requests, strict=True))
        self.evaluator.fill(requests, should_halt)
        if not self.witnesses:
            self.witnesses = self.evaluator.witnesses(requests[0])
        return all(request.is_complete for request in requests)

    def _record_unfinished(self) -> None:
        if self.table is None:
            self.prepare(count_objectives([request for *_, request in self._unfinished]) or 1)
        while self._unfinished:
            row, before, request = self._unfinished[-1]
            report = self._tell(row, before, request)
            while report[0].stage > 0:
                report = self._tell(row, report[0], self._request(row, report[0]))
            self.table.history.reserve(int(report[0].generation[0]), 0, self.table.generation)
            self.table.write(row, *report, first=before is None)
            self._unfinished.pop()

    def _request(self, row: np.ndarray, state: State | None) -> Request:
        budget = self.task.search.stopping.evaluations
        allowance = np.inf if budget is None else int(budget - (state.nfev[0] if state else 0))
        dataset = int(self._batch.coordinates(row).get("dataset", [0])[0])
        return Request(self._stepper.ask(self._batch.inputs(row), state), dataset, allowance)

    def _tell(self, row: np.ndarray, state: State | None, request: Request) -> Report:
        is_constrained = self.task.search.objective.is_constrained
        answer = request.answer(self._objectives or 1, is_constrained, self._can_move)
        return self._stepper.tell(self._batch.inputs(row), state, *answer)
