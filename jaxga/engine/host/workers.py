"""Making many calls of a host objective, of which any may fail."""

import os
import traceback
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cloudpickle

from jaxga.engine.runner import Halt
from jaxga.pure.objective import ReturnError

Job = tuple[Any, ...]


class Failure(NamedTuple):
    """A call that raised, crashed or timed out."""

    error: BaseException

    @property
    def text(self) -> str:
        return f"{type(self.error).__name__}: {self.error}".splitlines()[0][:200]


def attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except ReturnError:
        raise
    except (Exception, SystemExit) as error:
        return Failure(error)


def attempt_elsewhere(origin: int, function: Callable[..., Any], *arguments: Any) -> Any:
    """`attempt`, with a failure made fit to be sent back to the process `origin`."""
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

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @property
    def count(self) -> int:
        """How many calls can run at once."""
        return 1

    def run(self, jobs: Sequence[Job], outcomes: list[Any], should_halt: Halt) -> None:
        for index, job in enumerate(jobs):
            if should_halt():
                return
            outcomes[index] = attempt(self._function, *job)

    def close(self) -> None:
        pass


def timed_out(seconds: float) -> Failure:
    return Failure(TimeoutError(f"no answer within {seconds:g} s"))
