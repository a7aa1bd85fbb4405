"""Computing tiles on this machine's devices."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxga.backend.programs import Program, Tile
from jaxga.backend.staging import Staged


class LocalPrograms:
    """The programs of one call on each device, with their shared arguments in place."""

    def __init__(self, shared: Any, tile: Tile, devices: list[Any]) -> None:
        self._shared, self._tile, self._devices = shared, tile, list(dict.fromkeys(devices))
        self._programs: dict[tuple[Any, Any], Program] = {}
        with jax.enable_x64(True):
            leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(shared)]
            self._leaves = {device: jax.device_put(leaves, device) for device in self._devices}

    def prepare(self, function: Callable[..., Any], row: Any, *, is_tuned: bool = True) -> None:
        """Begin to load or compile `function(shared, row)` for rows like this one."""
        self.add(Staged(function, self._shared, row, self._devices[0].platform), is_tuned=is_tuned)

    def add(self, staged: Staged, *, is_tuned: bool = True) -> None:
        for device in self._devices:
            program = Program(staged, self._tile, device, is_tuned=is_tuned)
            self._programs[staged.function, device] = program

    def has(self, function: Callable[..., Any]) -> bool:
        return (function, self._devices[0]) in self._programs

    def wait(self) -> None:
        for program in self._programs.values():
            _ = program.compiled

    def call(self, function: Callable[..., Any], device: Any, rows: Any) -> Any:
        return self._programs[function, device](self._leaves[device], rows)

    def working_bytes(self) -> int:
        """Host memory for one call."""
        on_host = (each for (_, at), each in self._programs.items() if at.platform == "cpu")
        return max((each.working_bytes() for each in on_host), default=0)
