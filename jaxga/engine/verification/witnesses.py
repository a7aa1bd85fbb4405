"""Finding the points at which an integer operation goes wrong, by narrowing the genes' ranges."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxga._core.tracing.fingerprint import fingerprint
from jaxga._core.tracing.fresh import with_constants
from jaxga._core.tracing.jaxprs import equations
from jaxga._core.tracing.ranges import Analysis, between, exactly, fault_of
from jaxga.backend import cache
from jaxga.engine.batch import Datasets
from jaxga.problem.space import Space
from jaxga.pure.objective import Objective

# The search ends after it has gone through this many equations, in about a second.
_MOST_WORK, _MOST_WITNESSES = 30_000, 16


class Witness(NamedTuple):
    values: np.ndarray
    dataset: int


class Ranges:
    """A box has a lowest and a highest row: the genes' values, and last the dataset's number."""

    def __init__(self, objective: Objective, space: Space, datasets: Datasets | None) -> None:
        self._objective, self._space, self._datasets = objective, space, datasets
        self._trace = objective.trace(space).trace
        self.closed = self._trace.closed
        last = datasets.count - 1 if datasets else 0
        self._whole = np.array([[*space.low, 0], [*space.high, last]], float)

    def analysis(self, box: np.ndarray | None = None) -> Analysis:
        low, high = self._whole if box is None else box
        inputs = list(map(exactly, jax.tree.leaves((self._objective, self._space))))
        if self._datasets:
            chosen = jax.tree.leaves(self._datasets.traced(slice(int(low[-1]), int(high[-1]) + 1)))
            inputs[: len(chosen)] = [between(each.min(axis=0), each.max(axis=0)) for each in chosen]
        inputs.append(between(low[:-1], high[:-1]))
        unknown = [None] * (len(self.closed.jaxpr.invars) - len(inputs))  # the context
        return Analysis(self.closed, [*inputs, *unknown])

    def witnesses(self) -> list[Witness] | None:
        """For each suspect operation a point where it may go wrong; None if all are proved safe."""
        data = self._datasets.traced(slice(None)) if self._datasets else self._objective.data
        arrays = jax.tree.leaves((data, self._space))
        has_integers = any(np.asarray(each).dtype.kind == "i" for each in jax.tree.leaves(data))
        every = list(equations(self.closed.jaxpr))
        if not (has_integers or self._space.discrete.any()) or not any(map(fault_of, every)):
            return None
        key = fingerprint("witnesses", with_constants(self._trace), arrays)
        if (found := cache.in_memory.get(key)) is None:
            cache.in_memory.put(key, found := (self._search(max(_MOST_WORK // len(every), 8)),))
        return found[0]

    def _search(self, budget: int) -> list[Witness] | None:
        """Depth first. A part of the box in which no open suspect is left is dropped."""
        if not (unproved := set(self.analysis().suspects)):
            return None
        slots, found = self._space.slots, list[Witness]()
        by_slot = [s.gene.is_discrete and not s.gene.is_joint for s in slots]
        is_split = np.append(np.repeat(by_slot, [s.columns.stop - s.start for s in slots]), True)
        corners = [np.where(is_split, end, self._whole) for end in self._whole]
        boxes = [self._whole, *corners]
        while boxes and unproved and budget and len(found) < _MOST_WITNESSES:
            box, budget = boxes.pop(), budget - 1
            if not (suspects := unproved & self.analysis(box).suspects.keys()):
                continue
            if len(wide := np.flatnonzero(is_split & (box[1] > box[0]))):
                boxes += _parts(box, wide[0])
                continue
            values = self._space.legal(box.mean(axis=0)[:-1].astype(self._space.dtype))
            found.append(Witness(values, int(box[0, -1])))
            unproved -= suspects
        return found if found or boxes else None


def _parts(box: np.ndarray, place: Any) -> list[np.ndarray]:
    """The two ends of one range come last, to be tried first: most faults are worst there."""
    low, high = box[:, place]
    middle = (low + high) // 2
    spans = [(low + 1, middle), (middle + 1, high - 1), (low, low), (high, high)]
    column = np.arange(box.shape[1]) == place
    return [np.where(column, np.c_[[first, last]], box) for first, last in spans if first <= last]
