"""Computing tiles on this machine's devices."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxga._core.modes import usual_jax
from jaxga.backend.programs import Program, Tile
from jaxga.backend.staging import Staged


class LocalPrograms:
    """The programs of one call on each device, with their shared arguments in place."""

    def __init__(self, shared: Any, tile: Tile, devices: list[Any]) -> None:
        self._shared, self._tile, self._devices = shared, tile, list(dict.fromkeys(devices))
        self._programs: dict[tuple[Any, Any], Program] = {}
        with usual_jax():
            leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(shared)]
            self._leaves = {device: jax.device_put(leaves, device) for device in self._devices}

    def prepare(self, function: Callable[..., Any], row: Any, *, is_tuned: bool = True) -> None:
        """Begin to load or compile `function(shared, row)` for rows like this one."""
        self.add(Staged(function, self._shared, row, self._devices[0].platform), is_tuned=is_tuned)

    def add(self, staged: Staged, *, is_tuned: bool = True) -> None:
        for device in self._devices:
            program = Program(staged, self._tile, device, is_tuned=is_tuned)
            self._programs[staged.function, device] = program

    def wait(self) -> None:
        for program in self._programs.values():
            _ = program.compiled

    def call(self, function: Callable[..., Any], device: Any, rows: Any) -> Any:
        return self._programs[function, device](self._leaves[device], rows)

    def launch(self, function: Callable[..., Any], device: Any, rows: Any) -> Any:
        return self._programs[function, device].launch(self._leaves[device], rows)

    def bytes_of_call(self) -> int:
        """Of the program that needs most."""
        return max(each.bytes_of_call() for each in self._programs.values())
