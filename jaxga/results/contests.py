"""Who is compared with whom: the runs of each entrant on each problem, whatever they came in."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxga.pareto import hypervolume

if TYPE_CHECKING:
    from jaxga.results.result import Result


class Runs(NamedTuple):
    """Some runs of a result, by their flat places in it."""

    result: "Result"
    rows: np.ndarray

    @property
    def sign(self) -> int:
        """That which makes a cost of the score."""
        settings = self.result.settings
        return -1 if self.result.is_pareto or settings["maximize"][settings["focus"] or 0] else 1

    def column(self, values: Any) -> np.ndarray:
        """From an array with the result's leading axes."""
        values = np.asarray(values)
        return values.reshape(-1, *values.shape[len(self.result.shape) :])[self.rows]

    def index(self, axis: str) -> np.ndarray:  # type: ignore[override]
        return self.column(
            self.result._arrays.get(f"index.{axis}", np.zeros(self.result.shape, int))
        )

    def on_dataset(self, dataset: int) -> "Runs":
        return self._replace(rows=self.rows[self.index("dataset") == dataset])

    def costs(self) -> np.ndarray:
        """Of one objective. A run that is infeasible is infinitely bad."""
        return self._costs(self.column(self.result.fun), self.column(self.result.violation))

    def progress(self) -> tuple[np.ndarray, np.ndarray]:
        """For each run, the evaluations and the best cost so far; the last entry is its answer."""
        if reason := self.why_no_progress:
            raise ValueError(f"there is no progress to show: {reason}")
        record = self.result.statistics
        costs = self._costs(self.column(record.best), self.column(record.violation))
        return np.c_[self.column(record.nfev), self.column(self.result.nfev)], np.c_[
            costs, self.costs()
        ]

    @property
    def why_no_progress(self) -> str:
        settings = self.result.settings
        reasons = {
            "a front has no one best value": self.result.is_pareto,
            "under noise the best value so far is mostly luck": settings.get("noisy"),
            "the runs were made with history=False": not settings["history"],
        }
        return next((reason for reason, holds in reasons.items() if holds), "")

    def _costs(self, values: np.ndarray, violations: np.ndarray) -> np.ndarray:
        values = (
            values[..., self.result.settings["focus"]] if values.ndim > violations.ndim else values
        )
        return np.where(violations == 0, self.sign * values, np.inf)


class Contest(NamedTuple):
    """`problems` has, for each problem's name, the runs of each entrant; None where it has none."""

    entrants: list[dict[str, Any]]
    problems: dict[str, list[Runs | None]]

    @property
    def names(self) -> list[str]:
        return list(map(label_of, self.entrants))


def label_of(entrant: dict[str, Any]) -> str:
    return ", ".join(f"{v:g}" if isinstance(v, float) else str(v) for v in entrant.values())


def contest_of(source: Any) -> Contest:
    """From an experiment, results by name, such dicts by problem, or any slice of a sweep."""
    if hasattr(source, "coordinates"):
        return _of_sweep(source)
    source = getattr(source, "results", source)
    if not isinstance(source, Mapping) or not source:
        raise TypeError(
            f'expected results by name, such as {{"GA": first, "DE": second}}; got {source!r}'
        )
    is_nested = all(isinstance(each, Mapping) for each in source.values())
    tables = source if is_nested else {"": source}
    names = list(dict.fromkeys(name for each in tables.values() for name in each))
    problems = {}
    for problem, results in tables.items():
        entered = [_whole(name, results.get(name)) for name in names]
        _require_one_problem({n: r.result for n, r in zip(names, entered, strict=True) if r})
        problems[str(problem)] = entered
    return Contest([{"algorithm": str(name)} for name in names], problems)


def _whole(name: str, result: Any) -> Runs | None:
    if result is None:
        return None
    if not hasattr(result, "coordinates"):
        raise TypeError(f"{name!r} must be a Result, got {result!r}")
    runs = Runs(result, np.arange(int(np.prod(result.shape))))
    if not len(runs.rows):
        raise ValueError(f"{name!r} has no runs")
    if varied := [key for key in result.settings["sweep"] if np.ptp(runs.index(key))]:
        raise ValueError(f"{name!r} holds several values of {varied[0]!r}; pick one, as result[0]")
    return runs


def _require_one_problem(results: dict[str, "Result"]) -> None:
    """Other genes, or a host's version of the objective, may well be what is being compared."""
    for name, result in results.items():
        other, first = next(iter(results.items()))
        one, two = result.settings, first.settings
        is_same = all(one[key] == two[key] for key in ("maximize", "focus"))  # type: ignore[literal-required]
        known = [each.get("identity", {}).get("values") for each in (one, two)]
        if all(known) and (one["space"], one["dtype"]) == (two["space"], two["dtype"]):
            own, theirs = (np.array(each, float) for each in known)
            is_same &= len(own) == len(theirs) and np.allclose(own, theirs, 1e-4, 0, True)
        if not is_same:
            raise ValueError(
                f"{name!r} and {other!r} solved different problems, so their values cannot be "
                "compared; for several problems, pass {problem: {algorithm: result}}"
            )


def _of_sweep(result: "Result") -> Contest:
    sweep, every = result.settings["sweep"], Runs(result, np.arange(int(np.prod(result.shape))))
    if not sweep or not len(every.rows):
        raise ValueError(
            "compare() needs runs of a call with sweep=; for other results, see jaxga.compare"
        )
    places, entrant = np.unique(
        np.stack([every.index(key) for key in sweep], 1), axis=0, return_inverse=True
    )
    is_whole = result.shape == tuple(result.settings["axes"].values())
    is_shown = (
        np.ptp(places, axis=0) > 0 if len(places) > 1 and not is_whole else [True] * len(sweep)
    )
    entrants = [
        {key: sweep[key][at] for key, at, shown in zip(sweep, row, is_shown, strict=True) if shown}
        for row in places.tolist()
    ]
    order = np.argsort(entrant.ravel(), kind="stable")
    parts = np.split(order, np.cumsum(np.bincount(entrant.ravel()))[:-1])
    return Contest(entrants, {"": [Runs(result, rows) for rows in parts]})


def hypervolumes(entered: list[Runs], reference: Any = None) -> tuple[list[np.ndarray], np.ndarray]:
    """Of each front, and the reference: by default a tenth beyond the worst values of any."""
    signs = np.where(entered[0].result.settings["maximize"], -1, 1)
    fronts = [runs.column(runs.result.fun) * signs for runs in entered]
    if reference is None:
        points = np.concatenate([each[np.isfinite(each).all(axis=-1)] for each in fronts])
        points = points if len(points) else np.zeros((1, len(signs)))
        spans = np.ptp(points, axis=0)
        reference = (points.max(axis=0) + 0.1 * np.where(spans > 0, spans, 1)) * signs
    corner = np.asarray(reference, float) * signs
    return [
        np.array([hypervolume(front, corner) for front in own]) for own in fronts
    ], corner * signs
