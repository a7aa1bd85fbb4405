"""Running any pure function over many rows, on the engine's tiles and threads."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxga.backend import limits
from jaxga.backend.local import LocalPrograms
from jaxga.backend.programs import bytes_of
from jaxga.backend.threads import TilePool, thread_devices


class RowMapper:
    """Compiles each `function(shared, row)` for rows like its example, all at the same time."""

    def __init__(
        self, shared: Any, examples: dict[Callable[..., Any], Any], rows: int, threads: int | None
    ) -> None:
        self._devices = thread_devices(threads)[:rows]
        row_bytes = max(map(bytes_of, examples.values()))
        self._shape = limits.tile_shape(self._devices[0], row_bytes, rows, None)
        self._site = LocalPrograms(shared, self._shape, self._devices)
        for function, row in examples.items():
            self._site.prepare(function, row)
        self._site.wait()

    def map(
        self, function: Callable[..., Any], rows: Any, on_progress: Callable[[float], None]
    ) -> Any:
        """The outputs for all `rows`, a pytree of arrays with one leading axis."""
        count, finished = len(jax.tree.leaves(rows)[0]), {}

        def work(device: Any, indices: np.ndarray) -> None:
            tile = jax.tree.map(lambda column: column[indices], rows)
            finished[indices[0]] = self._site.call(function, device, tile)

        def report() -> bool:
            on_progress(max(list(finished), default=0) / count)
            return False

        with contextlib.closing(TilePool(self._devices)) as lanes:
            capacity, is_wide = self._shape
            lanes.run(work, np.arange(count), 1, capacity, side_by_side=is_wide, should_halt=report)
        return jax.tree.map(
            lambda *parts: np.concatenate(parts), *(finished[i] for i in sorted(finished))
        )
