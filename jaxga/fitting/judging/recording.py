"""Writing what the compiled code found into a `Fit`."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from jaxga.backend.executor import reader
from jaxga.fitting.curves import Curve, Curves, Details
from jaxga.fitting.jobs import Group
from jaxga.fitting.judging import features, verdict
from jaxga.fitting.model import Model
from jaxga.fitting.outcome import Fit
from jaxga.fitting.preparation import Setup
from jaxga.fitting.search.finish import Solution, Uncertainty
from jaxga.fitting.search.runner import Found
from jaxga.problem.space import Space

_SCATTERED = 0.25
_BURST = 8
_NOTHING = "it explains nothing: the data are noise, or hold nothing that the model can follow"


KindOf = Callable[[Group, int], str]


def blank(
    model: Any,
    setup: Setup,
    space: Space,
    details: list[Details],
    is_shared: np.ndarray,
    data: Curves | None = None,
) -> Fit:
    count, size = len(details), space.size
    return Fit(
        values=np.full((count, size), np.nan),
        errors=np.full((count, size), np.nan),
        correlation=np.full((count, size, size), np.nan),
        at_bound=np.zeros((count, size), bool),
        identifiable=np.zeros((count, size), bool),
        rss=np.full(count, np.nan),
        cost=np.full(count, np.nan),
        points=np.zeros(count, int),
        missing=np.zeros(count, int),
        unusable=np.zeros(count, int),
        freedom=np.zeros(count, int),
        runs=np.zeros(count, int),
        fault=np.full(count, "", object),
        model=model,
        loss=setup.loss.name,
        space=space,
        relative_error=np.full(count, np.nan),
        is_poor=np.zeros(count, bool),
        observations=np.zeros(count, int),
        deviance=np.full(count, np.nan),
        details=np.fromiter(details, object, count),
        shared=tuple(np.array(space.names)[is_shared].tolist()),
        probability=np.full(count, np.nan),
        labels={},
        data=data,
        setup=setup,
        limits=np.full((count, 4, size), np.nan),
        factor=np.full((count, size, size), np.nan),
        deviation=np.full(count, np.nan),
        rise=np.full(count, np.nan),
    )


def solved_part(outcome: Fit, group: Group, found: Found, early_end: str) -> tuple[Group, Found]:
    """The curves that have a solution; the others get their fault."""
    finding, is_solved = found.finding, found.solution.cost < np.inf
    outcome.runs[group.indices] = finding.runs
    outcome.fault[group.indices] = np.select(
        [(finding.runs == 0) & ~is_solved, ~finding.is_done, ~is_solved],
        [
            f"not fitted: {early_end}",
            f"{early_end or 'the search did not settle'}; this is the best fit so far",
            "the model gave NaN or infinity wherever it was tried",
        ],
        "",
    )
    pair = group, found
    return pair if is_solved.all() else reader(pair)(np.flatnonzero(is_solved))


def record(
    outcome: Fit,
    group: Group,
    solution: Solution,
    errors: Uncertainty,
    declared: Collection[str],
) -> None:
    """Write a group's rows of `outcome`; `declared` names the parameters with the user's bounds."""
    space, indices, jobs = outcome.space, group.indices, group.whole
    on_bound = jobs.box.on_bound(space, solution.unit)
    order = canonical_order(outcome, solution.values, declared)
    each = np.arange(len(indices))[:, None]
    outcome.values[indices] = solution.values[each, order]
    outcome.errors[indices] = errors.stderr[each, order]
    outcome.correlation[indices] = errors.correlation[
        each[..., None], order[..., None], order[:, None]
    ]
    outcome.at_bound[indices] = on_bound[each, order]
    outcome.identifiable[indices] = errors.identifiable[each, order]
    outcome.rss[indices], outcome.cost[indices] = solution.rss, solution.cost
    outcome.freedom[indices], outcome.observations[indices] = errors.freedom, jobs.observations
    outcome.limits[indices] = np.take_along_axis(jobs.box.limits, order[:, None], axis=2)
    outcome.factor[indices] = np.take_along_axis(errors.factor, order[:, None], axis=2)
    outcome.rise[indices] = errors.variance * solution.stiffness
    is_squared = outcome.setup.loss.penalty == "squared"
    outcome.deviation[indices] = np.sqrt(errors.variance) if is_squared else solution.noise


def canonical_order(outcome: Fit, values: np.ndarray, declared: Collection[str]) -> np.ndarray:
    """For each row, the permutation that sorts a model's like terms. A tie names its own."""
    if isinstance(outcome.model, Model) and not outcome.setup.ties.rules:
        return outcome.model.canonical_order(outcome.space, values, declared, outcome.shared)
    return np.broadcast_to(np.arange(outcome.space.size), values.shape)


def fill_in_ties(outcome: Fit) -> None:
    """Their values, and their errors as carried over linearly."""
    ties, space, rows = outcome.setup.ties, outcome.space, np.flatnonzero(outcome.cost < np.inf)
    if not (ties.rules and len(rows)):
        return
    outcome.values[rows], slopes = ties.with_slopes(space, outcome.values[rows])
    outcome.factor[rows] = factor = outcome.factor[rows] @ slopes.mT
    is_tied = np.array([name.partition("[")[0] in ties.names for name in space.names])
    is_open = ((slopes != 0) & ~outcome.identifiable[rows, None]).any(axis=2)
    is_lost = ((slopes != 0) & np.isinf(outcome.errors[rows, None])).any(axis=2)
    covariance = factor.mT @ factor
    errors = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    outcome.errors[rows] = np.where(
        is_tied, np.where(is_lost, np.inf, errors), outcome.errors[rows]
    )
    outcome.identifiable[rows] = ~is_open
    with np.errstate(all="ignore"):
        correlation = (covariance / errors[:, None] / errors[..., None]).clip(-1, 1)
    is_new = (is_tied | is_tied[:, None]) & ~is_lost[:, None] & ~is_lost[..., None]
    outcome.correlation[rows] = np.where(is_new, correlation, outcome.correlation[rows])


def add_deviance(outcome: Fit) -> None:
    """Once all groups are recorded."""
    is_solved = ~np.isnan(outcome.rss)
    scales = np.array([each.log_scale for each in outcome.details])
    terms: Any = (outcome.observations, outcome.rss, scales)
    count, rss, scale = (np.sum(t, where=is_solved) for t in terms) if outcome.shared else terms
    with np.errstate(all="ignore"):
        deviance = rss if outcome.setup.knows_noise else count * np.log(rss / count) + scale
    outcome.deviance[:] = np.where(is_solved, deviance, np.nan)
    outcome.observations[:] = count


def judge(outcome: Fit, group: Group, compared: verdict.Compared, kind_of: KindOf) -> None:
    curve = group.whole.curve
    has_outliers = outcome.loss.endswith(("robust", "absolute"))
    found = verdict.judge(compared, has_outliers)
    outcome.relative_error[group.indices] = found.error
    for row, left in features.left_in(compared).items():
        index = group.indices[row]
        # A robust loss is asked to overlook a burst of outliers, but not what is wider.
        for each in (e for e in left if e.frequency or e.width > _BURST or not has_outliers):
            if each.is_obvious and not found.is_poor[row]:
                what = each if curve.x.ndim == 2 else "a clear pattern"
                objection = f"the residuals still hold {what}, which the model lacks or has missed"
                outcome.details[index] = outcome.details[index].voided(objection)
    for index in group.indices[_explain_nothing(outcome, group, compared, found, kind_of)].tolist():
        outcome.details[index] = outcome.details[index].voided(_NOTHING)
    is_objected = np.array([bool(each.objection) for each in outcome.details[group.indices]])
    is_scattered = compared.is_relative & (found.error > _SCATTERED)
    is_noted = found.is_poor | found.has_pattern | is_objected | is_scattered
    for row in np.flatnonzero(is_noted).tolist():
        index = group.indices[row]
        details: Details = outcome.details[index]
        if outcome.fault[index]:
            continue
        if not (found.is_poor[row] or details.objection):
            details = details.knowing(is_inexact=True)
            outcome.details[index] = details.noting(
                "the residuals have a pattern, so the model is not exact and the standard errors "
                "may be too small"
                if found.has_pattern[row]
                else f"the points scatter by {verdict.percent(found.error[row])} around the fit, "
                "as several curves in one would"
            )
            continue
        own = Curve(*(column[row] for column in curve))
        cause = _cause(outcome[index], own.subset(own.weights > 0))
        outcome.is_poor[index] = True
        reason = details.objection or f"{verdict.percent(found.error[row])} off the data; {cause}"
        if reason == _NOTHING and found.is_poor[row] and found.has_pattern[row]:  # so not noise
            reason = f"it explains nothing; {cause}"
        outcome.fault[index] = f"poor fit: {reason}"


def _explain_nothing(
    outcome: Fit,
    group: Group,
    compared: verdict.Compared,
    found: verdict.Verdict,
    kind_of: KindOf,
) -> np.ndarray:
    """Which fits are no better than none.

    A level line still tells the level, but a peak or a decay that is fitted to one tells nothing.
    """
    count, fitted = np.sum(compared.weights > 0, axis=1), group.whole.box.movable(outcome.space)
    fitted = fitted.sum(axis=1)
    is_void = np.zeros(len(count), bool)
    if np.iscomplexobj(compared.measured):  # a flat response is a response
        return verdict.could_be_chance(found.beside_zero, fitted, 2 * count, count)
    is_level = verdict.could_be_chance(found.beside_constant, fitted - 1, count - 1, count)
    if len(rows := np.flatnonzero(is_level & ~found.is_poor)):
        kind = kind_of(group, rows[0])
        is_void[rows] = kind != "constant"
        if kind == "linear":
            is_void &= verdict.could_be_chance(found.beside_zero, fitted, count, 1)
    return is_void


def _cause(fit: Fit, curve: Curve) -> str:
    if fit.details.suspicion:
        return fit.details.suspicion
    if isinstance(fit.model, Model) and (cause := fit.model.likely_cause(curve)):
        return cause
    if fit.at_bound.any():
        names = ", ".join(np.array(fit.names)[fit.at_bound])
        return f"the bounds of {names} may shut out the answer"
    return "the model may lack a term that the data have"
