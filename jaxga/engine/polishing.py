"""GOSET's trimga: Nelder-Mead from the best point of each run."""

import contextlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxga._core import checks
from jaxga._core.modes import warn_user
from jaxga.engine.batch import datasets_of
from jaxga.engine.checking import PlainObjective, numbers_of, verified
from jaxga.engine.host.neighbourhood import (
    EVALUATIONS_PER_GENE,
    Neighbourhood,
    OutOfBudget,
    descend,
)
from jaxga.engine.host.point_function import PointFunction, plain_context
from jaxga.engine.host.workers import attempt
from jaxga.engine.integers import with_sound_integers
from jaxga.engine.resuming import tolerances, witnesses_of
from jaxga.problem.definition import Problem
from jaxga.problem.layout import describe_space
from jaxga.pure.assembly import bound_objective
from jaxga.pure.objective import Evaluation
from jaxga.results.drafts import Draft, with_doubt
from jaxga.results.result import Result, as_searched
from jaxga.results.views import members_best_first

_STALE = (
    "The objective no longer gives the recorded value at the best point, so it has changed since "
    "the run; solve again, with initial= to start from this result."
)
_NOISY = "the objective gives other values each time, so the refined value may be a lucky draw"


def trimga(
    result: Result,
    problem: Problem | None = None,
    *,
    max_evaluations: ArrayLike | None = None,
    tolerance: float = 1e-10,
) -> Result:
    """Refine the best point of every run with the Nelder-Mead simplex, on the host.

    The search stays inside the bounds, leaves integers and choices as they are, never trades
    feasibility for a better value, and never ends worse than it began. In the new result the
    refined point has rejoined the population, so `resume=` or `initial=` carries on from it.

    Args:
        result: Of one objective.
        problem: Needed only for a result that was loaded from a file.
        max_evaluations: For each run; by default 1000 for each gene. They are added to `nfev`.
        tolerance: The size of the final simplex, as a share of each gene's range.

    Returns:
        A new `Result`.

    Example:
        >>> import jaxga
        >>> rough = jaxga.minimize(lambda x: (x[0] - 0.3) ** 2, [(0, 1)], generations=1)
        >>> round(float(trimga(rough).x[0]), 6)
        0.3
    """
    problem = problem or result.problem
    if problem is None:
        raise ValueError(
            "a loaded result does not hold its objective: call trimga(result, problem)"
        )
    if result.is_pareto:
        raise ValueError("trimga refines one objective; this result is a Pareto front")
    dtype = result.space.dtype
    datasets = datasets_of(problem, dtype)
    objective, space = bound_objective(problem, datasets[0] if datasets else problem.data, dtype)
    if describe_space(space) != result.settings["space"]:
        raise ValueError("the problem's genes are not those of the result")
    if result.settings.get("noisy"):
        raise ValueError("trimga would chase the noise of a noisy=True objective")
    space = as_searched(space, result.settings)
    signs = tuple(-1.0 if sense else 1.0 for sense in result.settings["maximize"])
    objective, doubt = objective.replace(signs=signs), ""
    if not problem.host:
        objective, doubt = with_sound_integers(objective, space, datasets)
    function = PointFunction(objective, space, problem, datasets)
    limit = EVALUATIONS_PER_GENE * space.size if max_evaluations is None else max_evaluations
    tolerance = checks.real_number("tolerance", tolerance, 0)
    trimmed = polished(Draft.of(result, problem=problem).finished(), function, limit, tolerance)
    trimmed = with_doubt(trimmed, doubt or trimmed.settings.get("doubt", ""))
    return verified(trimmed, None if problem.host else PlainObjective(function))


def polished(
    result: Result, function: PointFunction, budgets: Any, tolerance: float = 1e-10
) -> Result:
    """`trimga`, on an objective that is already bound."""
    tolerance = max(tolerance, float(np.finfo(result.space.dtype).eps))
    draft = Draft.of(result, space=function.space)
    with contextlib.suppress(KeyboardInterrupt):  # the runs not yet reached keep their results
        for run, budget in zip(
            draft.runs(), np.broadcast_to(budgets, result.shape).flat, strict=True
        ):
            _trim_run(run, function, checks.whole_number("max_evaluations", budget), tolerance)
    return draft.finished()


def _trim_run(run: Draft, function: PointFunction, budget: int, tolerance: float) -> None:
    dataset, focus = int(run.coordinates.get("dataset", 0)), run.settings["focus"]
    region, spent = _region_of_best(run, function, dataset, budget)
    context = plain_context(function.objective, int(run.nit), region or 0)
    near = Neighbourhood(function, run.values, dataset, context, focus, budget - spent)
    before = near.consider(Evaluation(np.atleast_1d(run.fun), run.violation, run.values))
    try:
        is_stale = function.is_host and _is_stale(near, function, run)
        descend(near, tolerance)
        if is_stale and not near.best_standing < before:
            run.doubt(_STALE)
    finally:
        run.count(near.spent + spent, near.failures)
        if near.best_standing < before:
            _rejoin(run, near.best, np.array(function.objective.signs), region)


def _is_stale(near: Neighbourhood, function: PointFunction, run: Result) -> bool:
    """Whether a host objective now does worse at the best point. Usually this costs no call."""
    objective, recorded, values = function.objective, near.best_standing, near.best.values
    if objective.context or objective.repairs or not np.isfinite(recorded).all():
        return False
    usual = [each["numbers"] for each in witnesses_of(run)] or [np.append(run.fun, run.violation)]
    share, floor = tolerances(usual, values.dtype)
    floor = floor[[-1, run.settings["focus"] or 0]]

    def is_worse(found: tuple[float, float]) -> bool:
        return found > recorded and not np.allclose(found, recorded, share, floor)

    is_suspect = False
    with contextlib.suppress(OutOfBudget):
        # The simplex begins a rounding error away, so only the very point can confirm a suspicion.
        is_suspect = is_worse(near.foresee(near.best_point))
        is_suspect = is_suspect and is_worse(found := near.of(values))
        if is_suspect and near.of(values) != found:
            warn_user(_NOISY)
            return False
    return is_suspect


def _region_of_best(
    run: Result, function: PointFunction, dataset: int, budget: int
) -> tuple[int | None, int]:
    """The region in which the best point has its value, if that matters, and the calls spent.

    The point may have died or migrated since, so it is tried in each region.
    """
    regions = run.settings["algorithm"]["regions"]
    if regions == 1 or not function.objective.context or budget < regions:
        return None, 0
    recorded, gaps = np.append(run.fun, run.violation), []
    for region in range(regions):
        context = plain_context(function.objective, int(run.nit), region)
        outcome = attempt(function, run.values, dataset, context)
        found = numbers_of(outcome) if isinstance(outcome, Evaluation) else np.nan
        with np.errstate(invalid="ignore"):
            gaps.append(np.nan_to_num(np.abs(found - recorded).sum(), nan=np.inf))
    return int(np.argmin(gaps)), regions


def _rejoin(run: Draft, best: Evaluation, signs: np.ndarray, region: int | None) -> None:
    """The refined point takes the place of the best member of its region."""
    costs = np.asarray(best.fun) * signs
    ranked = members_best_first(run)
    size = len(ranked) // run.settings["algorithm"]["regions"]
    place = ranked[0] if region is None else ranked[ranked // size == region][0]
    run.set_best(best.values, costs, best.violation)
    run.set_member(place, best.values, costs, best.violation)
