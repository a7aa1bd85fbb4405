"""How many rows one call of a program takes."""

import math
from collections.abc import Callable

from jaxga.backend import limits
from jaxga.backend.programs import Tile

# On a CPU a tile of this size amortises the cost of a call, and is still cheap to pad.
_TILE_BYTES, _TILE_ROWS = 2**19, 64


def one_after_another(row_bytes: int) -> Tile:
    """For a CPU. It does not depend on the number of rows, so one program serves every batch."""
    return Tile(min(max(_TILE_BYTES // row_bytes, 1), _TILE_ROWS))


def side_by_side(rows: int, budget: int, bytes_at: Callable[[int], float]) -> Tile:
    """The widest tile that fits in an accelerator's `budget`, of even shares of its `rows`.

    `bytes_at(width)` compiles, and gives the memory that a call needs by the compiler's account.
    """
    width = _even_share(rows, _rounded_up(rows))
    while True:
        try:
            needed = bytes_at(width)
        except Exception as error:
            if not limits.is_out_of_memory(error):
                raise
            needed = 2 * budget
        if needed <= budget:
            return Tile(width, side_by_side=True)
        if width == 1:
            raise MemoryError(
                f"one run needs about {needed / 2**30:,.1f} GiB of the device's memory, and "
                f"{budget / 2**30:,.1f} GiB is free; ask for a smaller population"
            )
        width = _even_share(rows, max(min(int(width * budget / needed), width - 1), 1))


def _even_share(rows: int, most: int) -> int:
    """The width, up to `most`, with which the fewest tiles hold the rows and are equally full."""
    return min(_rounded_up(math.ceil(rows / math.ceil(rows / most))), most)


def _rounded_up(width: int) -> int:
    """By at most a sixteenth, so that batches of nearly one size share a program."""
    step = 1 << max(width.bit_length() - 5, 0)
    return -(-width // step) * step
