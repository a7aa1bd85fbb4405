"""Ending a noisy run honestly.

The best value that a search has seen is mostly luck. So the finalists are evaluated again and
again while the worse half drops out, and the winner's value comes from evaluations that took no
part in choosing it.
"""

import itertools
import time
from typing import Any

import numpy as np

from jaxga._core.arrays import best_first
from jaxga._core.component import assign
from jaxga._kernels import random
from jaxga.engine.host.point_function import plain_context
from jaxga.engine.options import Options
from jaxga.engine.runner import Runner
from jaxga.engine.verification.plain import numbers_of
from jaxga.pure.objective import Evaluation
from jaxga.pure.search import Search
from jaxga.pure.stopping import NO_LIMIT, Status
from jaxga.results.result import Result
from jaxga.results.views import members_best_first

_MOST_EVALUATIONS = 2000
_FINALISTS = 8


def target_of(options: Options) -> np.ndarray | None:
    return None if options.target is None else np.ravel(options.target).astype(float)


def leave_room(search: Search) -> Search:
    """The search with a fifth less to spend, and with no target for a lucky value to reach."""
    search, budget = assign(search, "stopping.target", None), search.stopping.evaluations
    if budget is None:
        return search
    left = max(budget - min(budget // 5, _MOST_EVALUATIONS), search.algorithm.first_cost)
    return assign(search, "stopping.evaluations", np.int64(left))


def estimated(result: Result, runner: Runner, options: Options) -> Result:
    """The result with `x` chosen by repeated evaluation, and `fun` estimated afresh."""
    began = time.perf_counter()
    arrays = {name: np.array(a) if name != "history" else a for name, a in result._arrays.items()}
    arrays["fun_error"] = np.full((*result.shape, len(result.settings["maximize"])), np.nan)
    finished = Result(arrays, result.settings, result.space, result.problem)
    for index in np.ndindex(result.shape):
        run = finished[(*index, ...)]
        unspent = int(options.max_evaluations or NO_LIMIT) - int(run.nfev)
        sampler = _Sampler(run, runner)
        (_estimate_front if run.is_pareto else _estimate_best)(
            run, sampler, min(unspent, _MOST_EVALUATIONS, max(int(run.nfev) // 4, 40))
        )
        if _is_on_target(run, target_of(options), sampler.signs):
            run._arrays["status"][...] = Status.TARGET
    if np.isnan(arrays["fun_error"][finished.feasible & (finished.failures < finished.nfev)]).any():
        finished.settings["doubt"] = "Too few evaluations were left to average out the noise."
    finished.settings["seconds"] += time.perf_counter() - began
    return finished


class _Sampler:
    """Evaluates points of one run, each time with a key that nothing else has used."""

    def __init__(self, run: Result, runner: Runner) -> None:
        self._run, self._runner, self._objective = run, runner, runner.task.search.objective
        self.signs = np.array(self._objective.signs)

    def __call__(self, points: np.ndarray, times: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each point the mean costs, their standard errors, and the violation of the means."""
        run, count = self._run, len(self.signs)
        context = plain_context(self._objective, int(run.nit))
        turns = (1 << 62) + int(run._arrays["key"]) % (1 << 61) + run.nfev
        keys = random.run_words(0, turns + np.arange(len(points) * times))
        dataset = int(run.coordinates.get("dataset", 0))
        calls = zip(np.repeat(points, times, axis=0), keys, strict=True)
        outcomes = self._runner.evaluate(
            [(point, dataset, context and context._replace(key=key)) for point, key in calls]
        )
        costs, errors = np.full((2, len(points), count), np.inf)
        violations, rest = np.full(len(points), np.inf), iter(outcomes)
        for row in range(len(points)):
            valid = list(filter(self._is_valid, itertools.islice(rest, times)))
            run._arrays["failures"] += times - len(valid)
            if valid:
                values = np.array([each.fun for each in valid]) * self.signs
                costs[row], violations[row] = values.mean(axis=0), _mean_violation(valid)
                spread = values.std(axis=0, ddof=1) if len(valid) > 1 else np.nan
                errors[row] = spread / np.sqrt(len(valid))
        run._arrays["nfev"] += len(outcomes)
        return costs, errors, violations

    def _is_valid(self, outcome: Any) -> bool:
        is_whole = isinstance(outcome, Evaluation) and len(outcome.fun) == len(self.signs)
        return is_whole and bool(np.isfinite(numbers_of(outcome)).all())


def _mean_violation(evaluations: list[Evaluation]) -> float:
    if len({np.shape(each.excess) for each in evaluations}) > 1:
        return float(np.mean([each.violation for each in evaluations]))
    excesses = [each.excess for each in evaluations if each.excess is not None]
    return float(np.maximum(np.mean(excesses, axis=0), 0).sum()) if excesses else 0.0


def _estimate_best(run: Result, sample: _Sampler, budget: int) -> None:
    if budget < 2:
        return
    space, focus, arrays = run.space, run.settings["focus"] or 0, run._arrays
    genes = run.population_genes[members_best_first(run)]
    # The mean of a converged population is nearer the optimum than any one member.
    centre = space.decode(genes.mean(axis=0, keepdims=True))
    points = np.vstack([centre, run.values, space.decode(genes[: _FINALISTS - 2])])
    share, totals = budget // 5, np.zeros((2, len(points)))
    while len(points) > 1 and share >= len(points):
        costs, _, violations = sample(points, share // len(points))
        totals = totals / 2 + [costs[:, focus], violations]
        kept = best_first(*totals)[: len(points) // 2]
        points, totals, budget = points[kept], totals[:, kept], budget - share
    costs, errors, violations = sample(points[:1], budget)
    arrays["best.values"][focus], arrays["best.objectives"][focus] = points[0], costs[0]
    arrays["fun_error"][...] = errors[0]
    if "best.violation" in arrays:
        arrays["best.violation"][focus] = violations[0]


def _estimate_front(run: Result, sample: _Sampler, budget: int) -> None:
    arrays, points = run._arrays, run.space.decode(run.population_genes)
    if budget < 2 * len(points):
        return
    costs, errors, violations = sample(points, budget // len(points))
    arrays["population.objectives"][...] = costs
    arrays["fun_error"][...] = np.median(errors, axis=0)
    if "population.violation" in arrays:
        arrays["population.violation"][...] = violations
        arrays["best.violation"][...] = violations.min()


def _is_on_target(run: Result, target: np.ndarray | None, signs: np.ndarray) -> bool:
    if target is None or not run.feasible:
        return False
    costs, focus = np.atleast_2d(run.fun) * signs, run.settings["focus"]
    if focus is not None:
        costs, signs = costs[:, [focus]], signs[focus]
    return bool(np.all(costs <= target * signs, axis=1).any())
