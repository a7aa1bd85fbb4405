"""One call of `solve`: rounds of generations over all live runs, until none is left."""

import contextlib
import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxga.algorithms.base import Algorithm
from jaxga.engine.checkpoint import Checkpoint
from jaxga.engine.compiled import CompiledRunner
from jaxga.engine.host import HostRunner
from jaxga.engine.identity import identify, require_same_study, with_identity
from jaxga.engine.observers import Observers
from jaxga.engine.options import Options
from jaxga.engine.plan import Plan
from jaxga.engine.polish import EVALUATIONS_PER_GENE, trimga
from jaxga.engine.progress import progress_bar
from jaxga.engine.provenance import describe_study
from jaxga.engine.result import Result, load
from jaxga.engine.workers import WorkersLost
from jaxga.problem import Problem
from jaxga.pure.stopping import NO_LIMIT, Status


class Study:
    """Checks everything when it is made; compiles and runs in `run`."""

    def __init__(self, problem: Problem, algorithm: Algorithm | None, options: Options) -> None:
        self._began = self._ready = time.perf_counter()
        self._options, self._observers = options, Observers(options)
        self._checkpoint, source = None, options.resume
        if options.checkpoint is not None:
            self._checkpoint = Checkpoint(options.checkpoint, options.checkpoint_seconds)
            if source is None and self._checkpoint.path.exists():
                source = self._checkpoint.path
        self._saved = source if source is None or isinstance(source, Result) else load(source)
        self._plan = plan = Plan(problem, algorithm, options, self._saved)

        self._identity = {}
        if self._saved or self._checkpoint:
            settings = describe_study(problem, plan.task.search, options, plan.batch)
            self._identity = {"identity": identify(problem, settings)}
        if self._saved:
            name = "the result to resume" if self._saved is source else str(source)
            if self._saved.shape != tuple(self._saved.settings["axes"].values()):
                raise ValueError(f"{name} is only part of a batch; resume the whole of it")
            saved = with_identity(self._saved.settings, self._saved.problem)
            require_same_study(saved, settings | self._identity, options.allow_changes, name)

    def run(self) -> Result:
        with (
            progress_bar(self._options.progress) as show,
            contextlib.closing(self._open()) as runner,
        ):
            self._runner: Any = runner
            self._show, self._ready = show, time.perf_counter()
            try:
                ending = self._evolve()
            except KeyboardInterrupt:
                ending = Status.INTERRUPTED
            except WorkersLost as error:
                warnings.warn(str(error), stacklevel=4)
                ending = Status.INTERRUPTED
            # Saved before any part of a generation is added, so that a resumed run is exact.
            if self._checkpoint and getattr(runner, "is_started", True):
                self._checkpoint.save(self._result())
            runner.salvage()
            runner.ledger.end(ending)
        result = self._result()
        if result.errors:
            text = "; ".join(f"{times} × {error}" for error, times in result.errors.items())
            warnings.warn(f"some evaluations failed: {text}", stacklevel=4)
        if self._options.polish and ending not in (Status.INTERRUPTED, Status.TIME):
            limit = EVALUATIONS_PER_GENE * result.space.size
            unspent = int(self._options.max_evaluations or NO_LIMIT) - result.nfev
            result = trimga(result, max_evaluations=np.clip(unspent, 0, limit))
        return result

    def _open(self) -> Any:
        plan = self._plan
        if plan.needs_host:
            return HostRunner(plan.problem, plan.task, plan.batch, self._options, plan.task_for)
        return CompiledRunner(plan.task, plan.batch, self._options)

    def _evolve(self) -> Status:
        """The reason that ended the runs that are still live."""
        runner, last_shown = self._runner, 0.0

        def should_halt() -> bool:
            nonlocal last_shown
            if (now := time.perf_counter()) > last_shown + 0.1 and runner.ledger is not None:
                last_shown = now
                self._show(self._measure_progress)
            return self._ending() is not None

        if self._saved:
            self._restore(self._saved)
        else:
            runner.start(should_halt)
            if getattr(runner, "is_started", True) and self._observers.notify(0, self._snapshot):
                return Status.CALLBACK
        while not should_halt() and len(live := runner.ledger.live):
            if self._checkpoint:
                self._checkpoint.save_if_due(self._result)
            reached, ledger = int(runner.ledger.generation[live].min()), runner.ledger
            last = int(runner.task.search.stopping.generations)
            length = runner.chunk_length(len(live), self._seconds_left() / 2)
            until = min(reached + length, self._observers.next_due(reached), last)
            ledger.history.reserve(until, last, ledger.generation)
            runner.advance(live, until, should_halt)
            is_level = ledger.generation[live].max() >= until and not should_halt()
            if is_level and self._observers.notify(until, self._snapshot):
                return Status.CALLBACK
        if runner.ledger is not None:
            self._show(self._measure_progress)
        return self._ending() or Status.RUNNING

    def _restore(self, saved: Result) -> None:
        if isinstance(self._runner, HostRunner):
            self._runner.prepare(len(saved.settings["maximize"]))
            self._runner.evaluator.errors.update(saved.errors)
        self._runner.ledger.restore(saved._arrays, saved.settings["history"])
        self._runner.judge()

    def _ending(self) -> Status | None:
        if self._options.cancel is not None and self._options.cancel.is_set():
            return Status.INTERRUPTED
        return Status.TIME if self._seconds_left() <= 0 else None

    def _seconds_left(self) -> float:
        limit = self._options.max_time
        return math.inf if limit is None else limit - (time.perf_counter() - self._ready)

    def _measure_progress(self) -> tuple[float, str]:
        ledger, search = self._runner.ledger, self._runner.task.search
        done = ledger.generation / max(int(search.stopping.generations), 1)
        done = np.maximum(done, ledger.arrays["nfev"] / (search.stopping.evaluations or NO_LIMIT))
        if self._options.max_time:
            done = np.maximum(done, 1 - self._seconds_left() / self._options.max_time)
        note = f"generation {ledger.generation.max():,}"
        if len(search.objective.signs) == 1 and not search.objective.is_constrained:
            best = ledger.arrays["best.objectives"].min() * search.objective.signs[0]
            note += f", best {best:.6g}"
        return float(np.where(ledger.status == Status.RUNNING, done, 1).mean()), note

    def _snapshot(self) -> Result:
        """A result that later generations will not change."""
        return self._result(np.copy)

    def _result(self, keep: Callable[[np.ndarray], np.ndarray] = np.asarray) -> Result:
        runner, plan, now = self._runner, self._plan, time.perf_counter()
        facts = {
            "platform": runner.platform,
            "tile_width": runner.tile_width,
            "errors": dict(runner.evaluator.errors) if isinstance(runner, HostRunner) else {},
            "seconds": now - self._began,
            "setup_seconds": self._ready - self._began,
        }
        return plan.result(runner.task, runner.ledger, facts | self._identity, keep)
