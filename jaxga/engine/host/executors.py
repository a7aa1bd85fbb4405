"""Calling a host objective on the user's own executor or Dask cluster.

A call that times out there is abandoned, since it cannot be killed.
"""

import concurrent.futures as futures
import functools
import os
import time
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle

from jaxga.backend.cluster import POLL_SECONDS, Cluster, WorkersLost
from jaxga.engine.host.workers import Failure, Job, Workers, attempt_elsewhere, timed_out
from jaxga.engine.runner import Halt
from jaxga.pure.objective import ReturnError


class ExecutorWorkers(Workers):
    """On any `concurrent.futures` executor."""

    def __init__(self, function: Callable[..., Any], executor: Any, timeout: float | None) -> None:
        super().__init__(function)
        self._executor, self._timeout = executor, timeout
        self._abandoned: list[Any] = []

    @property
    def count(self) -> int:
        return getattr(self._executor, "_max_workers", 1)

    def run(self, jobs: Sequence[Job], outcomes: list[Any], should_halt: Halt) -> None:
        pending = []
        try:
            for job in jobs:
                pending.append(self._submit(job))
            for index, future in enumerate(pending):
                outcomes[index] = self._outcome(future, should_halt)
                if outcomes[index] is None:
                    return
        except futures.BrokenExecutor as error:
            raise WorkersLost(
                f"the executor broke ({error}); with workers=N a crash fails one individual only"
            ) from error
        finally:
            unanswered = [(i, each) for i, each in enumerate(pending) if outcomes[i] is None]
            for index, future in unanswered:
                outcomes[index] = self._finished(future)
            self._cancel([future for index, future in unanswered if outcomes[index] is None])

    def _outcome(self, future: Any, should_halt: Halt) -> Any:
        """None if the call was halted first."""
        began: float | None = None

        def is_late() -> bool:
            nonlocal began
            if self._timeout is None:
                return False
            if began is None and (self._is_running(future) or self._is_clogged()):
                began = time.monotonic()
            return began is not None and time.monotonic() - began >= self._timeout

        if self._wait(future, lambda: should_halt() or is_late()):
            try:
                return self._result(future)
            except (ReturnError, WorkersLost, futures.BrokenExecutor):
                raise
            except Exception as error:  # such as Dask giving up on a call that kills its workers
                return Failure(error)
        if should_halt():
            return None
        if self._is_running(future):
            self._abandoned.append(future)
        else:
            self._cancel([future])
        return timed_out(self._timeout or 0)

    def _is_clogged(self) -> bool:
        """Whether abandoned calls hold every worker, so that a queued one might wait for ever."""
        self._abandoned = [each for each in self._abandoned if not each.done()]
        return bool(self._abandoned) and len(self._abandoned) >= self.count

    def _finished(self, future: Any) -> Any:
        """The outcome of a call that is done already, or None."""
        try:
            return self._result(future) if future.done() else None
        except (Exception, futures.CancelledError):
            return None

    def _submit(self, job: Job) -> Any:
        return self._executor.submit(attempt_elsewhere, os.getpid(), self._function, *job)

    def _wait(self, future: Any, gives_up: Halt) -> bool:
        while not futures.wait([future], POLL_SECONDS).done:
            if gives_up():
                return False
        return True

    def _result(self, future: Any) -> Any:
        return future.result()

    def _is_running(self, future: Any) -> bool:
        # The executors of other libraries may never mark a future as running.
        is_standard = type(self._executor).__module__.startswith(("concurrent.", "loky."))
        return future.running() or not is_standard

    def _cancel(self, unwanted: list[Any]) -> None:
        for future in unwanted:
            future.cancel()


class DaskWorkers(ExecutorWorkers):
    """The objective and its data go to each worker once, not with each call."""

    def __init__(self, function: Callable[..., Any], client: Any, timeout: float | None) -> None:
        super().__init__(function, client, timeout)
        self._cluster = Cluster(client, cloudpickle.dumps(function))
        _ = self.count  # says so if there is no worker yet

    @property
    def count(self) -> int:
        return self._cluster.threads

    def _submit(self, job: Job) -> Any:
        return self._cluster.submit(_on_worker, cloudpickle.dumps(job))

    def _wait(self, future: Any, gives_up: Halt) -> bool:
        return self._cluster.wait(future, gives_up)

    def _result(self, future: Any) -> Any:
        return self._cluster.result(future)

    def _is_running(self, future: Any) -> bool:
        # A new worker first imports and unpacks, which is no time of the objective's.
        return self._cluster.is_inside(future, attempt_elsewhere.__name__)

    def _cancel(self, unwanted: list[Any]) -> None:
        self._cluster.cancel(unwanted)


def _on_worker(function: bytes, job: bytes) -> Any:
    return attempt_elsewhere(-1, _unpickled(function), *cloudpickle.loads(job))


@functools.lru_cache(maxsize=2)
def _unpickled(function: bytes) -> Any:
    return cloudpickle.loads(function)
