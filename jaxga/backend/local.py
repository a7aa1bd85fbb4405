"""Where tiles are computed: on this machine's devices, or on a Dask cluster."""

import functools
from collections.abc import Callable
from typing import Any

import cloudpickle
import jax
import numpy as np

from jaxga.backend import shipping
from jaxga.backend.programs import Program, Tile
from jaxga.backend.staging import Staged
from jaxga.backend.threads import thread_devices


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


def is_dask_client(workers: Any) -> bool:
    return hasattr(workers, "get_executor") and hasattr(workers, "nthreads")


class ClusterPrograms:
    """Each tile is one Dask task, so Dask itself reruns the tiles of a worker that dies."""

    def __init__(self, client: Any, shared: Any, shape: Tile) -> None:
        if not is_dask_client(client):
            raise TypeError(
                "a compiled objective already uses every core (see threads=); workers= needs "
                "host=True, or a Dask client"
            )
        self._client = client
        # A task rather than scattered data, so that it can be recomputed when its worker is lost.
        self._shared = client.submit(bytes, shipping.pack((shared, shape)))
        self.lanes = 2 * max(sum(client.nthreads().values()), 1)  # one computes, one travels

    def call(self, function: Callable[..., Any], device: Any, tile: Any) -> Any:
        work = cloudpickle.dumps((function, tile))
        return cloudpickle.loads(
            self._client.submit(_on_worker, self._shared, work, pure=False).result()
        )


def _on_worker(shared: bytes, work: bytes) -> bytes:
    function, rows = cloudpickle.loads(work)
    site, device = _site_for(shared)
    if not site.has(function):
        site.prepare(function, jax.tree.map(lambda column: column[0], rows))
    return cloudpickle.dumps(site.call(function, device, rows))


@functools.lru_cache(maxsize=2)
def _site_for(payload: bytes) -> tuple[LocalPrograms, Any]:
    """One for each request; no two requests have the same payload."""
    shared, tile = shipping.unpack(payload)
    device = thread_devices(1)[0]
    return LocalPrograms(shared, tile, [device]), device
