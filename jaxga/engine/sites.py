"""Where tiles are computed: on this machine's devices, or on a Dask cluster."""

import functools
from collections.abc import Callable
from typing import Any

import cloudpickle
import jax
import numpy as np

from jaxga.engine.lanes import lane_devices
from jaxga.engine.programs import program

TileShape = tuple[int, bool]  # rows, and whether they are vmapped


class LocalSite:
    """The programs of one call, compiled for each device, with the shared arguments in place."""

    def __init__(
        self, shared: Any, rows: dict[Any, Any], shape: TileShape, devices: list[Any]
    ) -> None:
        self._devices = list(dict.fromkeys(devices))
        self._programs, compilations = {}, []
        for function, row in rows.items():
            self._programs[function] = program(function, shared, row, *shape)
            compilations += [self._programs[function].compile(device) for device in self._devices]
        for compilation in compilations:
            compilation.result()
        with jax.enable_x64(True):
            leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(shared)]
            self._shared = {device: jax.device_put(leaves, device) for device in self._devices}

    def call(self, function: Callable[..., Any], device: Any, tile: Any) -> Any:
        return self._programs[function](device, self._shared[device], tile)

    def working_bytes(self) -> int:
        """Host memory for one call."""
        device = self._devices[0]
        on_host = self._programs.values() if device.platform == "cpu" else ()
        return max((each.working_bytes(device) for each in on_host), default=0)


def is_dask_client(workers: Any) -> bool:
    return hasattr(workers, "get_executor") and hasattr(workers, "nthreads")


class ClusterSite:
    """Each tile is one Dask task, so Dask itself reruns the tiles of a worker that dies."""

    def __init__(self, client: Any, shared: Any, shape: TileShape) -> None:
        if not is_dask_client(client):
            raise TypeError(
                "a compiled objective already uses every core (see threads=); workers= needs "
                "host=True, or a Dask client"
            )
        self._client, self._shape = client, shape
        # A task rather than scattered data, so that it can be recomputed when its worker is lost.
        self._shared = client.submit(bytes, cloudpickle.dumps(shared))
        self.lanes = 2 * max(sum(client.nthreads().values()), 1)  # one computes, one travels

    def call(self, function: Callable[..., Any], device: Any, tile: Any) -> Any:
        work = cloudpickle.dumps((function, tile, self._shape))
        return cloudpickle.loads(
            self._client.submit(_on_worker, self._shared, work, pure=False).result()
        )


def _on_worker(shared: bytes, work: bytes) -> bytes:
    function, tile, shape = cloudpickle.loads(work)
    row, device = jax.tree.map(lambda rows: rows[0], tile), lane_devices(1)[0]
    site = LocalSite(unpickled(shared), {function: row}, shape, [device])
    return cloudpickle.dumps(site.call(function, device, tile))


@functools.lru_cache(maxsize=4)
def unpickled(payload: bytes) -> Any:
    """The same object for the same bytes, so that a worker compiles its functions once."""
    return cloudpickle.loads(payload)
