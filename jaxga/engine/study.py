"""One call of `solve`: rounds of generations over all live runs, until none is left."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxga.algorithms.base import Algorithm
from jaxga.engine import memory
from jaxga.engine.batch import Batch, Datasets, checked_sweep
from jaxga.engine.compiled import CompiledRunner, Task
from jaxga.engine.lanes import Lanes, lane_devices
from jaxga.engine.options import Options
from jaxga.engine.progress import progress_bar
from jaxga.engine.provenance import describe_study
from jaxga.engine.result import Result
from jaxga.problem import Problem
from jaxga.pure.assembly import assemble, float_type
from jaxga.pure.stopping import NO_LIMIT, Status


def default_for(problem: Problem) -> Algorithm:
    """The algorithm that `solve` would pick."""
    return Study(problem, None, Options()).task.search.algorithm


class Study:
    """Checks everything when it is made; compiles and runs in `run`."""

    def __init__(self, problem: Problem, algorithm: Algorithm | None, options: Options) -> None:
        self._began = time.perf_counter()
        self.problem, self.options = problem, options
        dtype, datasets = float_type(options.dtype), None
        if problem.datasets is not None:
            datasets = Datasets(problem.datasets, dtype, host=problem.host)
        data = datasets[0] if datasets else problem.data
        search, _ = assemble(problem, algorithm, data, dtype, options.stopping)
        sweep = checked_sweep(options.sweep, search.algorithm)
        self.batch = Batch(options.seed, options.runs, datasets, sweep)
        keeps_x = bool(options.history and options.history_x)
        self.task = Task(search, options.history > 0, keeps_x)

        member_bytes = search.space.size * dtype.itemsize + 12
        size, first_size = search.algorithm.population, search.algorithm.first_size
        memory.require_room(
            member_bytes * (self.batch.size * size + memory.WORKING_COPIES * first_size),
            f"{self.batch.size:,} run(s) with a population of {first_size:,}",
        )

    def run(self) -> Result:
        options = self.options
        lanes = Lanes(lane_devices(options.threads))
        try:
            with progress_bar(options.progress) as show:
                self.runner = CompiledRunner(
                    self.task, self.batch, lanes, options.tile_width, options.history
                )
                self._platform = lanes.devices[0].platform
                self._ready = time.perf_counter()
                if self.runner.start():
                    self.runner.ledger.end(Status.INTERRUPTED)
                try:
                    self._evolve(show)
                except KeyboardInterrupt:
                    self.runner.ledger.end(Status.INTERRUPTED)
        finally:
            lanes.close()
        return self._result()

    def _evolve(self, show: Callable[[Any], None]) -> None:
        ledger, last = self.runner.ledger, int(self.task.search.stopping.generations)

        def should_halt() -> bool:
            show(self._measure_progress)
            return self._seconds_left() <= 0

        while len(live := ledger.live):
            if should_halt():
                ledger.end(Status.TIME)
                return
            length = self.runner.chunk_length(len(live), self._seconds_left() / 2)
            until = min(int(ledger.generation[live].min()) + length, last)
            ledger.history.reserve(until, last, ledger.generation)
            self.runner.advance(live, until, should_halt)
        show(self._measure_progress)

    def _seconds_left(self) -> float:
        limit = self.options.max_time
        return math.inf if limit is None else limit - (time.perf_counter() - self._ready)

    def _measure_progress(self) -> tuple[float, str]:
        ledger, search = self.runner.ledger, self.task.search
        done = ledger.generation / max(int(search.stopping.generations), 1)
        done = np.maximum(done, ledger.arrays["nfev"] / (search.stopping.evaluations or NO_LIMIT))
        if self.options.max_time:
            done = np.maximum(done, 1 - self._seconds_left() / self.options.max_time)
        note = f"generation {ledger.generation.max():,}"
        if len(search.objective.signs) == 1 and not search.objective.is_constrained:
            note += (
                f", best {ledger.arrays['best.objectives'].min() * search.objective.signs[0]:.6g}"
            )
        return float(np.where(ledger.status == Status.RUNNING, done, 1).mean()), note

    def _result(self) -> Result:
        ledger, batch, search = self.runner.ledger, self.batch, self.task.search
        arrays = ledger.arrays | {"status": ledger.status, "history": ledger.history.table}
        for axis, indices in batch.coordinates(np.arange(batch.size)).items():
            arrays[f"index.{axis}"] = indices
        now = time.perf_counter()
        settings = describe_study(self.problem, search, self.options, batch) | {
            "platform": self._platform,
            "tile_width": self.runner.tile_width,
            "history": ledger.history.every,
            "seconds": now - self._began,
            "setup_seconds": self._ready - self._began,
        }
        shaped = {name: rows.reshape(batch.shape + rows.shape[1:]) for name, rows in arrays.items()}
        return Result(shaped, settings, search.space)
