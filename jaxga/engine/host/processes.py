"""Calling a host objective in child processes, each replaced if it crashes or overruns."""

import concurrent.futures as futures
import contextlib
import os
import queue
import signal
import threading
from collections.abc import Callable, Sequence
from multiprocessing.connection import wait
from typing import Any

import cloudpickle
import psutil

from jaxga.backend.cluster import POLL_SECONDS
from jaxga.engine.host.workers import Failure, Job, Workers, attempt_elsewhere, timed_out
from jaxga.engine.runner import Halt


def _serve(connection: Any, parent: int) -> None:
    """The child's whole life: it gets the function once, and then answers one job after another."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()
    function: Any = None
    with contextlib.suppress(EOFError):
        while True:
            message = connection.recv_bytes()
            try:
                if function is None:
                    function, answer = cloudpickle.loads(message), None
                else:
                    answer = attempt_elsewhere(-1, function, *cloudpickle.loads(message))
            except Exception as error:  # a mistake in the request, not a failed point
                answer = error
            connection.send_bytes(cloudpickle.dumps(answer))


def _exit_with(parent: int) -> None:
    with contextlib.suppress(psutil.Error):
        psutil.Process(parent).wait()
    os._exit(1)


class _Child:
    """One process, so that its death or its killing touches no other call."""

    def __init__(self, function: bytes) -> None:
        # Unlike the standard library's, loky's processes do not run the user's script again.
        from loky.backend import get_context

        context = get_context("loky")
        self._connection, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, os.getpid()))
        self._process.start()
        theirs.close()
        self._unsent: bytes | None = function
        self.is_dead = False

    def call(self, job: Job, timeout: float | None) -> Any:
        answer = None
        if self._unsent is not None:  # starting up does not count against the timeout
            answer, self._unsent = self._exchange(self._unsent, None), None
        answer = answer or self._exchange(cloudpickle.dumps(job), timeout)
        if isinstance(answer, Exception):
            raise answer
        return answer

    def _exchange(self, message: bytes, timeout: float | None) -> Any:
        outcome = Failure(ChildProcessError("the worker process crashed"))
        with contextlib.suppress(EOFError, OSError):
            self._connection.send_bytes(message)
            ready = wait([self._connection, self._process.sentinel], timeout)
            if self._connection in ready:
                return cloudpickle.loads(self._connection.recv_bytes())
            outcome = outcome if ready else timed_out(timeout or 0)
        self.kill()
        return outcome

    def kill(self) -> None:
        """Along with any simulator that the objective started."""
        if not self.is_dead:
            self.is_dead = True
            with contextlib.suppress(psutil.Error):
                own = psutil.Process(self._process.pid)
                for each in own, *own.children(recursive=True):
                    with contextlib.suppress(psutil.Error):
                        each.kill()
            self._process.join()


class ProcessWorkers(Workers):
    def __init__(self, function: Callable[..., Any], count: int, timeout: float | None) -> None:
        super().__init__(function)
        try:
            self._pickled = cloudpickle.dumps(function)
        except Exception as error:
            raise TypeError(f"workers= must pickle the objective and its data: {error}") from None
        self._timeout = timeout
        self._children = [_Child(self._pickled) for _ in range(count)]
        self._feeders = futures.ThreadPoolExecutor(count, "jaxga")

    @property
    def count(self) -> int:
        return len(self._children)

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
                        self._children[slot] = _Child(self._pickled)
                    outcome = self._children[slot].call(jobs[index], self._timeout)
                    if not halted.is_set():
                        outcomes[index] = outcome

        feeding = [self._feeders.submit(feed, slot) for slot in range(self.count)]
        try:
            while not should_halt():
                done, pending = futures.wait(feeding, POLL_SECONDS, futures.FIRST_EXCEPTION)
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
