"""Making many calls of a host objective: in this process, in child processes, or on an executor."""

import concurrent.futures as futures
import contextlib
import os
import queue
import signal
import threading
import traceback
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cloudpickle

from jaxga.backend.cluster import is_dask_client
from jaxga.engine.runner import Halt
from jaxga.pure.objective import ReturnError

_POLL_SECONDS = 0.05
Job = tuple[Any, ...]


class Failure(NamedTuple):
    """A call that raised, crashed or timed out."""

    error: BaseException

    @property
    def text(self) -> str:
        return f"{type(self.error).__name__}: {self.error}".splitlines()[0][:200]


class WorkersLost(Exception):
    """The user's executor can take no more work."""


def attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except ReturnError:
        raise
    except (Exception, SystemExit) as error:
        return Failure(error)


def _attempt_elsewhere(origin: int, function: Callable[..., Any], *arguments: Any) -> Any:
    outcome = attempt(function, *arguments)
    if not isinstance(outcome, Failure) or os.getpid() == origin:
        return outcome
    error, trace = outcome.error, "".join(traceback.format_exception(outcome.error))
    try:
        error = cloudpickle.loads(cloudpickle.dumps(error))
    except Exception:
        error = RuntimeError(outcome.text)
    error.add_note(f"In a worker:\n{trace}")
    return Failure(error)


class Workers:
    """One by one, in the calling thread.

    `run` fills `outcomes` in place and may return early, so finished calls are never lost.
    """

    count = 1

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def run(self, jobs: Sequence[Job], outcomes: list[Any], should_halt: Halt) -> None:
        for index, job in enumerate(jobs):
            if should_halt():
                return
            outcomes[index] = attempt(self._function, *job)

    def close(self) -> None:
        pass


class ExecutorWorkers(Workers):
    """On the user's executor. A call that times out is abandoned; it cannot be killed."""

    def __init__(self, function: Callable[..., Any], executor: Any, timeout: float | None) -> None:
        super().__init__(function)
        self._timeout = timeout
        if is_dask_client(executor):
            self._executor = executor.get_executor(pure=False)
            self.count = sum(executor.nthreads().values())
        else:
            self._executor, self.count = executor, getattr(executor, "_max_workers", 1)

    def run(self, jobs: Sequence[Job], outcomes: list[Any], should_halt: Halt) -> None:
        pending = []
        try:
            for job in jobs:
                pending.append(
                    self._executor.submit(_attempt_elsewhere, os.getpid(), self._function, *job)
                )
            for index, future in enumerate(pending):
                outcomes[index] = self._wait(future, should_halt)
                if outcomes[index] is None:
                    return
        except futures.BrokenExecutor as error:
            raise WorkersLost(
                f"the executor broke ({error}); with workers=N a crash fails one individual only"
            ) from error
        finally:
            for index, future in enumerate(pending):
                if future.done() and not future.cancelled() and not future.exception():
                    outcomes[index] = outcomes[index] or future.result()
                future.cancel()

    def _wait(self, future: Any, should_halt: Halt) -> Any:
        waited = 0.0
        while not futures.wait([future], _POLL_SECONDS).done:
            waited += _POLL_SECONDS
            if self._timeout is not None and waited >= self._timeout:
                return _timed_out(self._timeout)
            if should_halt():
                return None
        error = future.exception()
        if error is None or isinstance(error, ReturnError | futures.BrokenExecutor):
            return future.result()
        return Failure(error)  # such as Dask giving up on a call that kills its workers


def _timed_out(seconds: float) -> Failure:
    return Failure(TimeoutError(f"no answer within {seconds:g} s"))


_installed: list[Callable[..., Any]] = []


def _install(function: Callable[..., Any], parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()
    _installed[:] = [function]


def _exit_with(parent: int) -> None:
    import psutil

    with contextlib.suppress(psutil.Error):
        psutil.Process(parent).wait()
    os._exit(1)


def _attempt_installed(*job: Any) -> Any:
    return _attempt_elsewhere(-1, _installed[0], *job)


class _Child:
    """A pool of one process, so that its death or its killing touches no other call."""

    def __init__(self, function: Callable[..., Any]) -> None:
        import loky

        self.is_dead = False
        self._pool = loky.ProcessPoolExecutor(1)
        self._ready = self._pool.submit(_install, function, os.getpid())

    def call(self, job: Job, timeout: float | None) -> Any:
        self._ready.result()  # starting up does not count against the timeout
        try:
            return self._pool.submit(_attempt_installed, *job).result(timeout)
        except futures.TimeoutError:
            outcome = _timed_out(timeout or 0)
        except futures.BrokenExecutor:
            outcome = Failure(ChildProcessError("the worker process crashed"))
        self.kill()
        return outcome

    def kill(self) -> None:
        self.is_dead = True
        self._pool.shutdown(wait=True, kill_workers=True)


class ProcessWorkers(Workers):
    """In child processes, each replaced if it crashes or overruns."""

    def __init__(self, function: Callable[..., Any], count: int, timeout: float | None) -> None:
        super().__init__(function)
        try:
            cloudpickle.dumps(function)
        except Exception as error:
            raise TypeError(f"workers= must pickle the objective and its data: {error}") from None
        self.count, self._timeout = count, timeout
        self._children = [_Child(function) for _ in range(count)]
        self._feeders = futures.ThreadPoolExecutor(count, "jaxga")

    def run(self, jobs: Sequence[Job], outcomes: list[Any], should_halt: Halt) -> None:
        waiting: queue.SimpleQueue[int] = queue.SimpleQueue()
        for index in range(len(jobs)):
            waiting.put(index)
        halted = threading.Event()

        def feed(slot: int) -> None:
            with contextlib.suppress(queue.Empty):
                while not halted.is_set():
                    index = waiting.get_nowait()
                    if self._children[slot].is_dead:
                        self._children[slot] = _Child(self._function)
                    outcome = self._children[slot].call(jobs[index], self._timeout)
                    if not halted.is_set():
                        outcomes[index] = outcome

        feeding = [self._feeders.submit(feed, slot) for slot in range(self.count)]
        try:
            while not should_halt():
                done, pending = futures.wait(feeding, _POLL_SECONDS, futures.FIRST_EXCEPTION)
                for each in done:
                    each.result()
                if not pending:
                    return
        finally:
            halted.set()

    def close(self) -> None:
        for child in self._children:
            child.kill()
        self._feeders.shutdown(wait=False)


def open_workers(function: Callable[..., Any], workers: Any, timeout: float | None) -> Workers:
    if hasattr(workers, "submit"):
        return ExecutorWorkers(function, workers, timeout)
    if workers is None and timeout is None:
        return Workers(function)
    return ProcessWorkers(function, workers or 1, timeout)  # only a process can be stopped in time
