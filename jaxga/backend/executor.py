"""Running pure functions over many rows, on this machine's threads and devices or on a cluster."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxga.backend import limits
from jaxga.backend.cluster import ClusterPrograms
from jaxga.backend.local import LocalPrograms
from jaxga.backend.programs import Tile, bytes_of
from jaxga.backend.staging import Staged
from jaxga.backend.threads import TilePool, thread_devices

# `function(shared, row)`, a function at the top level of one of our modules.
RowFunction = Callable[[Any, Any], Any]


class Executor:
    """Both `solve` and `fit` do their compiled work through this.

    Args:
        shared: The first argument of every function.
        rows: The most rows that will be asked for.
        threads: By default one for each core or accelerator.
        tile_width: Rows that are vmapped together.
        workers: A Dask client, or None for this machine.
    """

    def __init__(
        self,
        shared: Any,
        rows: int,
        threads: int | None = None,
        tile_width: int | None = None,
        workers: Any = None,
    ) -> None:
        self._shared, self._rows, self._threads = shared, rows, threads
        self._tile_width, self._workers = tile_width, workers
        self._devices = thread_devices(threads)[:rows]
        self._staged: dict[RowFunction, Staged] = {}
        self.platform = self._devices[0].platform if workers is None else "cluster"
        self.tile, self.pool = Tile(), TilePool(self._devices)

    def outputs_of(self, function: RowFunction, row: Any) -> Any:
        """The shapes of what a function returns for a row like this one."""
        return self._stage(function, row).outputs

    def prepare(self, examples: dict[RowFunction, Any]) -> None:
        """Begin to compile each function for rows like its example."""
        row_bytes = max(map(bytes_of, examples.values()))
        self.tile = limits.tile_shape(self._devices[0], row_bytes, self._rows, self._tile_width)
        self._programs: LocalPrograms | ClusterPrograms
        if self._workers is None:
            self._programs = LocalPrograms(self._shared, self.tile, self._devices)
            for function, row in examples.items():
                self._programs.add(self._stage(function, row))
        else:
            self._programs = ClusterPrograms(self._workers, self._shared, self.tile)
            self.pool = TilePool([None] * (self._threads or self._programs.threads))

    def wait(self) -> int:
        """Until the programs are ready. Returns the bytes of this machine's memory they work in."""
        if isinstance(self._programs, ClusterPrograms):
            return 0
        self._programs.wait()
        return self._programs.working_bytes() * len(self._devices)

    def run(
        self,
        function: RowFunction,
        rows: np.ndarray,
        read: Callable[[np.ndarray], Any],
        write: Callable[[np.ndarray, Any], None],
        steps: int = 1,
        should_halt: Callable[[], bool] = lambda: False,
    ) -> None:
        """`write(tile, function(shared, read(tile)))` for tiles of the numbered rows.

        `steps` says how much work each row is, so that tiles can be sized by earlier timings.
        """

        def work(device: Any, tile: np.ndarray) -> None:
            write(tile, self._programs.call(function, device, read(tile)))

        self.pool.run(work, rows, steps, self.tile, should_halt=should_halt)

    def map(self, function: RowFunction, rows: Any, on_progress: Callable[[float], None]) -> Any:
        """The outputs for all `rows`, a pytree of arrays with one leading axis."""
        count, finished = len(jax.tree.leaves(rows)[0]), dict[int, Any]()

        def read(tile: np.ndarray) -> Any:
            return jax.tree.map(lambda column: column[tile], rows)

        def report() -> bool:
            on_progress(max(list(finished), default=0) / count)
            return False

        self.pool.step_seconds = None
        self.run(
            function, np.arange(count), read, lambda t, o: finished.update({t[0]: o}), 1, report
        )
        parts = [finished[first] for first in sorted(finished)]
        return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)

    def close(self) -> None:
        self.pool.close()

    def _stage(self, function: RowFunction, row: Any) -> Staged:
        if function not in self._staged:
            self._staged[function] = Staged(function, self._shared, row, self._devices[0].platform)
        return self._staged[function]
