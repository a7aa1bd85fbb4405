"""Computing tiles on a Dask cluster."""

import functools
from collections.abc import Callable
from typing import Any

import cloudpickle
import jax

from jaxga.backend import shipping
from jaxga.backend.local import LocalPrograms
from jaxga.backend.programs import Tile
from jaxga.backend.threads import thread_devices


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
        self.threads = 2 * max(sum(client.nthreads().values()), 1)  # one computes, one travels

    def call(self, function: Callable[..., Any], device: Any, tile: Any) -> Any:
        work = cloudpickle.dumps((function, tile))
        return cloudpickle.loads(
            self._client.submit(_on_worker, self._shared, work, pure=False).result()
        )


def _on_worker(shared: bytes, work: bytes) -> bytes:
    function, rows = cloudpickle.loads(work)
    programs, device = _programs_for(shared)
    if not programs.has(function):
        programs.prepare(function, jax.tree.map(lambda column: column[0], rows))
    return cloudpickle.dumps(programs.call(function, device, rows))


@functools.lru_cache(maxsize=2)
def _programs_for(payload: bytes) -> tuple[LocalPrograms, Any]:
    """One for each request; no two requests have the same payload."""
    shared, tile = shipping.unpack(payload)
    device = thread_devices(1)[0]
    return LocalPrograms(shared, tile, [device]), device
