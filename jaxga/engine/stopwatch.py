"""Timing several compiled loops against each other on a machine whose speed drifts."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

_SAMPLE_SECONDS, _TOTAL_SECONDS, _FEWEST_ROUNDS = 0.004, 1.5, 3


class Loop(NamedTuple):
    """`run(count)` repeats some work `count` times, for any count up to `most`."""

    run: Callable[[int], Any]
    most: int

    def seconds(self, count: int) -> float:
        began = time.perf_counter()
        jax.block_until_ready(self.run(count))
        return time.perf_counter() - began

    def sample_length(self) -> int:
        count = 1
        while 4 * count <= self.most and min(map(self.seconds, [count] * 2)) < _SAMPLE_SECONDS:
            count *= 4
        return count


def seconds_each(loops: Sequence[Loop]) -> list[float]:
    """One repeat of each loop. They take turns, so that all get the machine's quiet moments."""
    # The difference between two lengths leaves out the cost of the call.
    lengths = [(count // 4, count) for count in map(Loop.sample_length, loops)]
    rounds: list[list[list[float]]] = []
    end = time.perf_counter() + _TOTAL_SECONDS
    while len(rounds) < _FEWEST_ROUNDS or time.perf_counter() < end:
        pairs = zip(loops, lengths, strict=True)
        rounds.append([[loop.seconds(count) for count in pair] for loop, pair in pairs])
    each = np.diff(np.min(rounds, axis=0)) / np.diff(lengths)
    return np.maximum(each.ravel(), 0).tolist()
