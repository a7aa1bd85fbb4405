"""Refusing a request that cannot fit, and sizing tiles."""

import contextlib
from pathlib import Path
from typing import Any

import psutil

from jaxga.backend.programs import Tile

# A tile of this size amortises the cost of a call, and is still cheap to pad.
_TILE_BYTES, _TILE_ROWS = 2**19, 64
# A generation holds about this many arrays the size of its population at once.
WORKING_COPIES = 12


def available_bytes() -> int:
    available = psutil.virtual_memory().available
    for name in ("memory.max", "memory/memory.limit_in_bytes"):  # a container's limit
        with contextlib.suppress(OSError, ValueError):
            available = min(available, int(Path("/sys/fs/cgroup", name).read_text()))
    return available


def require_room(needed: float, what: str) -> None:
    available = available_bytes()
    if needed > available:
        raise MemoryError(
            f"{what} would need about {needed / 2**30:,.1f} GiB of memory, and "
            f"{available / 2**30:,.1f} GiB is available; ask for fewer runs or a smaller population"
        )


def tile_shape(device: Any, row_bytes: int, rows: int, width: int | None) -> Tile:
    """Rows in a tile, and whether they are vmapped. On a CPU neither depends on `rows`."""
    if width is None and device.platform != "cpu":
        limit = (device.memory_stats() or {}).get("bytes_limit", 2**32)
        fitting = max(limit // (2 * WORKING_COPIES * row_bytes), 1)
        width = min(1 << (fitting.bit_length() - 1), 1 << (rows - 1).bit_length())
    if width is not None and width > 1:
        return Tile(width, side_by_side=True)
    return Tile(min(max(_TILE_BYTES // row_bytes, 1), _TILE_ROWS))
