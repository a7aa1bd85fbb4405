"""What a study needs from whatever carries out its runs."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from jaxga.engine.run_table import RunTable
from jaxga.engine.task import Task
from jaxga.results.result import Result

# Says whether the call should end now. It is asked often, and shows the progress.
Halt = Callable[[], bool]
# The values of an individual, its dataset, and its context or None.
Point = tuple[np.ndarray, int, Any]


class Runner(Protocol):
    """Fills a table with runs and advances them.

    Attributes:
        table: The state of every run. A host objective has none until it has returned a value.
        platform: Where the runs are computed, such as "cpu".
        errors: How often each exception, crash or timeout came.
        witnesses: Calls of a host objective, by which a resumed run can know it again.
    """

    task: Task
    table: RunTable
    platform: str
    errors: dict[str, int]
    witnesses: list[dict[str, Any]]

    @property
    def tile_width(self) -> int:
        """How many runs are computed side by side."""
        return 1

    @property
    def is_started(self) -> bool:
        """Whether every run has its whole first population."""
        ...

    @property
    def is_stuck(self) -> bool:
        """Whether compiled code was left running after Ctrl-C."""
        return False

    @property
    def late_seconds(self) -> float:
        """Spent compiling after the runs had begun."""
        return 0.0

    def wait(self) -> None:
        """Until the programs, which compile in the background, are ready."""
        return

    def start(self, should_halt: Halt) -> None:
        """Evaluate the first populations."""

    def restore(self, saved: Result) -> None:
        """Instead of `start`, fill the table from a saved study."""
        self.table.restore(saved)

    def recall(self, saved: Result | None) -> None:
        """After `restore`, take over the saved run's cache; None if its values no longer hold."""
        return

    def cached(self) -> dict[str, np.ndarray]:
        """The cache, as arrays with a row for each run."""
        return {}

    def judge(self) -> None:
        """Ask the stopping rules about restored runs."""

    def chunk_length(self, live: int, seconds: float) -> int:
        """Generations in the next round of `live` runs, which should fit in `seconds`."""
        return 1

    def advance(self, rows: np.ndarray, until: int, should_halt: Halt) -> None:
        """Bring these runs to generation `until`, unless they end first."""

    def gather(self) -> None:
        """Bring the table up to date, if the states are kept elsewhere."""
        return

    def evaluate(self, points: Sequence[Point]) -> list[Any]:
        """An `Evaluation` for each point, or a `Failure`."""
        ...

    def salvage(self) -> None:
        """After an early end, record the evaluations of a generation that was under way."""
        return

    def close(self) -> None:
        """Release threads and processes."""
        return
