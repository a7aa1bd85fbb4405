"""The values that `cache=True` remembers, and their form in a saved run."""

import collections
import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxga.engine.host.evaluator import Request
from jaxga.engine.host.workers import Failure
from jaxga.pure.objective import Evaluation, Objective


class ValueCache:
    """Runs on one dataset share their calls, but each counts the points that are new to itself.

    So a run's `nfev`, and with it its course, does not depend on the other runs.
    """

    def __init__(self) -> None:
        self._known: dict[tuple[int, bytes], Evaluation | Failure] = {}
        # The points of each run in the order it met them, each with its dataset.
        self._met: dict[int, dict[bytes, int]] = collections.defaultdict(dict)

    @contextlib.contextmanager
    def sparing(self, requests: list[Request]) -> Iterator[list[Request]]:
        """Inside, the requests want only unknown points. Afterwards they have all outcomes."""
        everything, claimed = [request.wanted for request in requests], set()
        for request in requests:
            unknown = []
            for member in request.wanted:
                key = _key(request, member)
                if key not in self._known and key not in claimed:
                    claimed.add(key)
                    unknown.append(member)
            request.wanted = np.array(unknown, int)
        try:
            yield [request for request in requests if len(request.wanted)]
        finally:
            for request in requests:
                self._known |= {_key(request, m): found for m, found in request.outcomes.items()}
            for request, wanted in zip(requests, everything, strict=True):
                request.wanted = wanted
                self._complete(request)

    def _complete(self, request: Request) -> None:
        met = self._met[request.run]
        for member in request.wanted.tolist():
            dataset, point = key = _key(request, member)
            if key in self._known:
                request.outcomes[member] = self._known[key]
                if point in met:
                    request.remembered.add(member)
                met[point] = dataset

    def arrays(self, nfev: np.ndarray, objective: Objective, genes: np.ndarray) -> dict[str, Any]:
        """What each run had met within its `nfev`; `genes` has the shape and type of a point."""
        count, longest = (
            len(objective.signs),
            min(nfev.max(), max(map(len, self._met.values()), default=0)),
        )
        width = count + 1 + objective.constraint_count + len(genes) * objective.repairs
        points = np.full((len(nfev), longest, len(genes)), np.nan, genes.dtype)
        numbers = np.full((len(nfev), longest, width), np.nan)
        for run, met in self._met.items():
            for row, (point, dataset) in zip(range(nfev[run]), met.items(), strict=False):
                points[run, row] = np.frombuffer(point, genes.dtype)
                found = self._known[dataset, point]
                if isinstance(found, Evaluation) and len(found.fun) == count:
                    excess = np.resize(
                        [] if found.excess is None else found.excess, objective.constraint_count
                    )
                    repaired = found.values if objective.repairs else []
                    numbers[run, row] = [*found.fun, found.violation or 0, *excess, *repaired]
        return {"cache.points": points, "cache.numbers": numbers}

    def restore(self, arrays: dict[str, Any], objective: Objective, datasets: np.ndarray) -> None:
        points, numbers = (
            arrays[name].reshape(len(datasets), *arrays[name].shape[-2:])
            for name in ("cache.points", "cache.numbers")
        )
        ends = np.cumsum([len(objective.signs), 1, objective.constraint_count])
        for run, dataset in enumerate(datasets.tolist()):
            for point, row in zip(points[run], numbers[run], strict=True):
                if not np.isnan(point[0]):
                    fun, violation, excess, repaired = np.split(row, ends)
                    values = (
                        np.where(np.isnan(repaired), point, repaired) if len(repaired) else point
                    )
                    self._met[run][point.tobytes()] = dataset
                    self._known[dataset, point.tobytes()] = Evaluation(
                        fun, violation[0], values, None, excess
                    )


def _key(request: Request, member: Any) -> tuple[int, bytes]:
    return request.dataset, (request.values[member] + 0).tobytes()  # adding 0 turns -0 into 0
