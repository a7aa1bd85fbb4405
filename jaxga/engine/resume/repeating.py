"""Making sure that the values in a saved run are those of the problem as it stands now."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxga._core.arrays import best_first
from jaxga._core.modes import warn_user
from jaxga.engine.host.point_function import plain_context
from jaxga.engine.run_table import RunTable
from jaxga.engine.runner import Point
from jaxga.engine.verification.plain import numbers_of
from jaxga.pure.objective import Evaluation, Objective, ObjectiveContext
from jaxga.pure.search import Search
from jaxga.results.result import Result

# An `Evaluation` for each point, or something else where the call failed.
Evaluate = Callable[[Sequence[Point]], list[Any]]
_REPEATS = 2


def as_witness(point: Point, evaluation: Evaluation) -> dict[str, Any]:
    """One call of a host objective as JSON values, by which to know the objective again."""
    values, dataset, context = point
    return {
        "values": np.asarray(values).tolist(),
        "dataset": dataset,
        "context": context and [np.asarray(each).tolist() for each in context],
        "numbers": numbers_of(evaluation).tolist(),
    }


def witnesses_of(saved: Result) -> list[dict[str, Any]]:
    return list(saved.settings.get("identity", {}).get("witnesses", []))


def tolerances(usual: Sequence[Any], dtype: Any) -> tuple[float, np.ndarray]:
    """The relative and the absolute one for a repeated call, from the numbers of usual calls.

    At a minimum of 0, rounding is relative to the function's usual size.
    """
    share = float(np.finfo(dtype).eps) ** 0.6
    return share, 1e-3 * share * np.median(np.nan_to_num(np.abs(usual), posinf=0), axis=0)


def has_host_changed(saved: Result, objective: Objective, evaluate: Evaluate) -> bool:
    """Repeat a few early calls, and each run's best. Where they cannot tell, as in noise, warn."""
    witnesses = witnesses_of(saved)
    for run in () if objective.context or objective.repairs else np.ndindex(saved.shape):
        arrays = saved[run]._arrays
        values, fun = arrays["best.values"][0], arrays["best.objectives"][0] * objective.signs
        if np.isfinite(fun).all():
            found = Evaluation(fun, arrays.get("best.violation", [0])[0])
            witnesses.append(as_witness((values, int(arrays.get("index.dataset", 0)), None), found))
    points = [_point_of(each, saved.space.dtype) for each in witnesses]
    recorded = [np.array(each["numbers"]) for each in witnesses]

    share, floor = tolerances(recorded, saved.space.dtype) if points else (0, 0)

    def is_like(outcome: Any, numbers: np.ndarray) -> bool:
        if not isinstance(outcome, Evaluation) or len(found := numbers_of(outcome)) != len(numbers):
            return False
        return bool(np.isclose(found, numbers, share, floor, equal_nan=True).all())

    reason = "" if points else "the saved run holds no call that can be repeated"
    for point, numbers, outcome in zip(points, recorded, evaluate(points), strict=True):
        if not isinstance(outcome, Evaluation):
            reason = "it failed at a point where it had a value before"
        elif not is_like(outcome, numbers):
            if all(is_like(again, numbers_of(outcome)) for again in evaluate([point] * _REPEATS)):
                return True
            reason = "it is noisy: it gives other values each time"
            break
    if reason:
        warn_user(
            f"cannot tell whether the objective is the one that the saved run used, as {reason}; "
            "the run goes on with the saved values",
        )
    return False


def _point_of(witness: dict[str, Any], dtype: Any) -> Point:
    kinds = np.int64, np.int32, np.float64, np.int32, np.uint64
    context = witness["context"] and ObjectiveContext(
        *(np.asarray(each, kind)[()] for each, kind in zip(witness["context"], kinds, strict=True))
    )
    return np.array(witness["values"], dtype), witness["dataset"], context


def rescore(table: RunTable, search: Search, datasets: np.ndarray, evaluate: Evaluate) -> str:
    """Evaluate every member again, after the problem has changed. Returns any doubt left."""
    arrays, objective, algorithm = table.arrays, search.objective, search.algorithm
    count, limit = len(objective.signs), search.stopping.evaluations
    if limit is not None and np.any(arrays["nfev"] + algorithm.population + count > limit):
        return (
            "The problem has changed since the saved run, and max_evaluations leaves no room to "
            "evaluate its members again."
        )
    regions = np.r_[np.arange(algorithm.population) // algorithm.region_size, [0] * count]
    for run, dataset in enumerate(datasets):
        members = search.space.decode(arrays["population.genes"][run])
        values = np.vstack([members, arrays["best.values"][run]])
        contexts = (plain_context(objective, table.generation[run], each) for each in regions)
        points = [(row, int(dataset), each) for row, each in zip(values, contexts, strict=True)]
        costs, violations = np.full((len(values), count), np.inf), np.full(len(values), np.inf)
        for row, outcome in enumerate(evaluate(points)):
            if isinstance(outcome, Evaluation):
                *fun, violation = numbers_of(outcome)
                values[row] = values[row] if outcome.values is None else outcome.values
                if np.all(np.multiply(fun, objective.signs) < np.inf) and violation >= 0:
                    costs[row], violations[row] = np.multiply(fun, objective.signs), violation
        winners = [best_first(column, violations)[0] for column in costs.T]
        changes = {
            "population.objectives": costs[:-count],
            "population.violation": violations[:-count],
            "best.values": values[winners],
            "best.objectives": costs[winners],
            "best.violation": violations[winners],
            "stall.costs": np.diagonal(costs[winners]),
            "stall.violation": violations[winners],
            "stall.generations": 0,
            "archive.found": 0,
            "refiners.projection.excess": np.nan,
            "refiners.descent.walk.phase": 0,
            "refiners.descent.violation": np.inf,
            "nfev": arrays["nfev"][run] + len(values),
        }
        for name in changes.keys() & arrays.keys():
            arrays[name][run] = changes[name]
    return ""
