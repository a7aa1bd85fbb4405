"""Running a traceable objective: many generations in each call to compiled code."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._core.component import Component
from jaxga._kernels import random
from jaxga._kernels.arrays import write
from jaxga.backend import limits
from jaxga.backend.local import ClusterPrograms, LocalPrograms
from jaxga.backend.programs import bytes_of
from jaxga.backend.staging import Staged
from jaxga.backend.threads import CALL_SECONDS, TilePool, thread_devices
from jaxga.engine.batch import Batch, RunInputs
from jaxga.engine.options import Options
from jaxga.engine.run_table import RunTable
from jaxga.pure.search import Search
from jaxga.pure.state import State
from jaxga.pure.stopping import Status
from jaxga.results import history

# The most generations in one call; it is the length of the statistics buffer.
CHUNK = 256
# Runs advance in step, in rounds of about this length, so that an early end finds them level.
_ROUND_SECONDS = 5.0
# With fewer generations than this, moving a run to the device and back would show in the total.
_WORTHWHILE_CHUNK = 100


class Task(Component):
    """What all runs of a call share."""

    search: Search
    keeps_history: bool
    keeps_x: bool

    def report(self, search: Search, state: State) -> tuple[State, Array, Array]:
        """The state with its status and a block of one row of statistics."""
        row = (
            history.pack(search.statistics(state), self.keeps_x)
            if self.keeps_history
            else jnp.zeros(0)
        )
        return state, search.status(state), row[None]


def start(task: Task, inputs: RunInputs) -> tuple[State, Array, Array]:
    search = inputs.applied_to(task.search)
    return task.report(search, search.init(random.to_key(inputs.key)))


def advance(task: Task, row: tuple[RunInputs, State, Array]) -> tuple[State, Array, Array]:
    """Run until a rule fires or generation `until`, which is at most `CHUNK` ahead."""
    inputs, first, until = row
    search = inputs.applied_to(task.search)

    def goes_on(carry: tuple[State, Array, Array]) -> Array:
        return (carry[1] == Status.RUNNING.value) & (carry[0].generation < until)

    def generation(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, _, block = carry
        state_after, status, line = task.report(search, search.step(state)[0])
        return state_after, status, write(block, state.generation - first.generation, line[0])

    _, status, line = task.report(search, first)
    return lax.while_loop(goes_on, generation, (first, status, jnp.zeros((CHUNK, line.shape[1]))))


def one_row(tree: Any) -> Any:
    return jax.tree.map(lambda rows: rows[0], tree)


class CompiledRunner:
    """Fills and advances a table with two programs, which are compiled side by side."""

    def __init__(self, task: Task, batch: Batch, options: Options) -> None:
        self.task, self._batch = task, batch
        inputs = one_row(batch.inputs(np.zeros(1, int)))
        devices = thread_devices(options.threads)
        self.platform = devices[0].platform
        starting = Staged(start, task, inputs, self.platform)
        state, _, line = starting.outputs
        row_bytes = bytes_of((state, inputs))
        shape = limits.tile_shape(devices[0], row_bytes, batch.size, options.tile_width)
        self._capacity, self._is_wide = shape
        self.tile_width = self._capacity if self._is_wide else 1
        self._stored_bytes = batch.size * bytes_of(state)
        self._require_room(self._capacity * row_bytes)

        self._site: Any
        if options.workers is None:
            devices = devices[: batch.size]
            self._site = LocalPrograms(task, shape, devices)
            self._site.add(starting)
            self._site.prepare(advance, (inputs, state, np.int64(0)))
        else:
            self._site = ClusterPrograms(options.workers, task, shape)
            devices, self.platform = [None] * (options.threads or self._site.lanes), "cluster"
        self._lanes = TilePool(devices)
        self.table = RunTable(state, batch.size, line.shape[1], options.history)

    def wait(self) -> None:
        """Until the programs, which compile in the background, are ready."""
        if isinstance(self._site, LocalPrograms):
            self._site.wait()
            self._require_room(self._site.working_bytes() * len(self._lanes.devices))

    def _require_room(self, working_bytes: int) -> None:
        limits.require_room(self._stored_bytes + working_bytes, f"{self._batch.size:,} run(s)")

    def start(self, should_halt: Callable[[], bool]) -> None:
        """Evaluate the first populations.

        They are finished even after Ctrl-C, since a run without one has nothing to return.
        """
        is_waiting = np.ones(self._batch.size, bool)

        def work(device: Any, rows: np.ndarray) -> None:
            self.table.write(
                rows, *self._site.call(start, device, self._batch.inputs(rows)), first=True
            )
            is_waiting[rows] = False

        try:
            self._spread(work, np.flatnonzero(is_waiting), 1, lambda: False)
        except KeyboardInterrupt:
            self._spread(work, np.flatnonzero(is_waiting), 1, lambda: False)
            raise

    def chunk_length(self, live: int, seconds: float) -> int:
        """Generations in the next round of `live` runs, which must fit in `seconds`."""
        step = self._lanes.step_seconds
        if step is None:
            return 1
        in_one_call = CALL_SECONDS / (step * self.tile_width)
        per_second = min(len(self._lanes.devices), live) / (step * live)
        in_one_round = max(_ROUND_SECONDS * per_second, _WORTHWHILE_CHUNK)
        return int(max(min(in_one_call, in_one_round, seconds * per_second, CHUNK), 1))

    def advance(self, rows: np.ndarray, until: int, should_halt: Callable[[], bool]) -> None:
        def work(device: Any, rows: np.ndarray) -> None:
            tile = (self._batch.inputs(rows), self.table.read(rows), np.full(len(rows), until))
            self.table.write(rows, *self._site.call(advance, device, tile))

        self._spread(
            work, rows, max(until - int(self.table.generation[rows].min()), 1), should_halt
        )

    def judge(self) -> None:
        """Ask the stopping rules about restored runs."""
        self.advance(self.table.live, 0, lambda: False)

    def salvage(self) -> None:
        """Tiles always finish, so an early end leaves no evaluation unrecorded."""

    def close(self) -> None:
        self._lanes.close()

    def _spread(
        self, work: Any, rows: np.ndarray, steps: int, should_halt: Callable[[], bool]
    ) -> None:
        self._lanes.run(
            work, rows, steps, self._capacity, side_by_side=self._is_wide, should_halt=should_halt
        )
