"""Fitting a curve whose low end sinks into the instrument's noise.

The data are taken as the model plus an offset, with noise whose variance is proportional to
`y² + knee²`. The inverse hyperbolic sine of `y / knee` evens that out: it is the logarithm far
above the knee, and linear through zero. The knee is found by restricted maximum likelihood.
"""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.backend.driver import Driver
from jaxga.fitting.batch import FitRequest, Method, fit_request
from jaxga.fitting.curves import NOTHING, Curve, Details
from jaxga.fitting.jobs import Group, Job
from jaxga.fitting.judging import verdict
from jaxga.fitting.losses import Loss
from jaxga.fitting.model import Model, Params
from jaxga.fitting.outcome import Fit, columns
from jaxga.fitting.search import sharing
from jaxga.fitting.search.finish import Solution
from jaxga.fitting.search.runner import Found, GroupRunner
from jaxga.fitting.search.target import Recipe
from jaxga.problem.genes import Real
from jaxga.problem.layout import build_space, declared_space, describe_space
from jaxga.problem.space import Space

_ROUNDS, _KNEES_TRIED = 3, 64
# Points that are this many deviations from zero show whether the model holds.
_CLEAR = 10
# An offset that varies by less than this share of itself is a meter's, and no leak.
_STEADY = 0.25


class WithOffset(Model):
    """Another model plus a constant, which is its last parameter."""

    inner: Model

    varied = "temperature"

    @property
    def temperature(self) -> Any:
        return self.inner.temperature  # type: ignore[attr-defined]

    def at(self, temperature: Any) -> "WithOffset":
        return WithOffset(self.inner.at(temperature))

    def formula(self, x: Array, params: Params) -> Array:
        return self.inner.formula(x, params) + params["offset"]

    def genes(self) -> dict[str, Any]:
        return self.inner.genes() | {"offset": Real(0, 1)}

    def bounds(self, curve: Curve) -> dict[str, tuple[float, ...]]:
        sizes = np.sort(np.abs(curve.y[curve.y != 0]))
        reach = 3 * max(np.abs(curve.y[: len(curve.y) // 10 + 2]).max(), sizes[0])
        return self.inner.bounds(curve) | {"offset": (-reach, reach)}

    def likely_cause(self, curve: Curve) -> str:
        return self.inner.likely_cause(curve)

    def canonical_order(
        self, space: Space, values: np.ndarray, declared: Collection[str], shared: Collection[str]
    ) -> np.ndarray:
        return self.inner.canonical_order(space, values, declared, shared)


class _FlooredLoss(Loss):
    varied, needs_leverage = "knee", True

    def residuals(self, predicted: Array, y: Array, weights: Array, condition: Any) -> Array:
        return (_arcsinh(predicted / condition) - _arcsinh(y / condition))[None] * weights[None]

    def stretch(self, predicted: np.ndarray, condition: Any) -> np.ndarray:
        return np.hypot(predicted, condition)


_FLOORED = _FlooredLoss("floored", "squared")


class _SeekingFloors(Method):
    def compared(self, outcome: Fit, group: Group, solution: Solution) -> verdict.Compared:
        _note_hidden(outcome, group, solution)
        return super().compared(outcome, group, solution)


class _Floored(Method):
    def solve(
        self, recipe: Recipe, parts: list[Group], is_shared: np.ndarray, request: FitRequest
    ) -> tuple[list[Group], list[Found]]:
        runners = self.runners(recipe, parts, request)
        found = self.search(runners, parts, is_shared, request.driver)
        return _reweighed(runners, parts, found, is_shared, request.driver)

    def compared(self, outcome: Fit, group: Group, solution: Solution) -> verdict.Compared:
        return _above_noise(outcome, group, solution)


def fit_with_floors(request: FitRequest) -> Fit:
    """The curves that have a knee, or whose residuals reveal one, get the loss that suits it."""

    def floored(knees: np.ndarray) -> np.ndarray:
        return (knees > 0) | (knees.any() and bool(request.shared))

    def only(is_kept: np.ndarray, details: Sequence[Details]) -> FitRequest:
        """The others go through the fit empty, which costs nothing and keeps their rows."""
        return request._replace(
            curves=request.curves.keeping(np.repeat(is_kept, request.curves.lengths)),
            details=[
                each if keep else NOTHING for each, keep in zip(details, is_kept, strict=True)
            ],
        )

    knees = _knees(request.details)
    outcome = fit_request(only(~floored(knees), request.details), _SeekingFloors())
    if not request.driver.should_halt():
        knees = np.maximum(knees, _knees(outcome.details))
    if not (is_floored := floored(knees)).any():
        return dataclasses.replace(outcome, data=request.curves)
    knees[:] = np.median(knees[knees > 0]) if request.shared else knees
    details = [each.knowing(knee=knee) for each, knee in zip(request.details, knees, strict=True)]
    again = only(is_floored, details)._replace(model=WithOffset(request.model), named_loss=_FLOORED)
    part, outcome = (
        _without_offset(fit_request(again, _Floored())),
        dataclasses.replace(outcome, data=None),
    )
    for name, column in columns(outcome).items():
        column[is_floored] = getattr(part, name)[is_floored]
    return dataclasses.replace(outcome, data=request.curves)


def restated(fit: Fit) -> list[tuple[np.ndarray, Fit]]:
    """The curves that have no floor, and those that have one, with the offset as a parameter."""
    is_floored = np.array([each.facts.get("reach", 0) > 0 for each in fit.details])
    plain, rows = np.flatnonzero(~is_floored), np.flatnonzero(is_floored)
    if not len(rows):
        return [(plain, fit)]
    part = fit[rows]
    offset, reach = (
        np.array([each.facts[name] for each in part.details]) for name in ("offset", "reach")
    )
    last = np.stack([-reach, reach, 0 * reach, 0 * reach], axis=1)
    part = dataclasses.replace(
        part,
        model=WithOffset(fit.model),
        space=build_space(declared_space(describe_space(fit.space)) | {"offset": Real(0, 1)}),
        setup=fit.setup._replace(loss=_FLOORED),
        values=np.c_[part.values, offset],
        errors=np.c_[part.errors, reach / 100],
        limits=np.dstack([part.limits, last]),
        factor=np.pad(part.factor, ((0, 0), (0, 1), (0, 1))),
    )
    return [(rows, part), *[(plain, fit[plain])] * bool(len(plain))]


def _knees(details: Sequence[Details]) -> np.ndarray:
    return np.array([0.0 if each is NOTHING else each.facts.get("knee", 0.0) for each in details])


def _note_hidden(outcome: Fit, group: Group, solution: Solution) -> None:
    """Give a knee to each curve whose lowest points scatter far more than the rest."""
    x, _, residuals, weights, _ = verdict.compare(group.whole.curve, solution.predicted, "log")
    is_used, places = weights > 0, np.arange(x.shape[1])
    count = is_used.sum(axis=1, keepdims=True)
    is_low, is_high = places < np.maximum(count // 4, 3), is_used & (places >= count // 2)

    def typical(values: np.ndarray, where: np.ndarray) -> np.ndarray:
        return np.sqrt(np.sum(values**2, axis=1, where=where) / np.maximum(where.sum(axis=1), 1))

    rough = verdict.roughness(x, residuals, is_used)
    low, high = typical(rough, is_low), typical(rough, is_high)
    is_scatter = (count[:, 0] >= 10) & (low > 0.3 * typical(residuals, is_low))
    knees = typical(solution.predicted - group.whole.curve.y, is_low) / (high + 0.01)
    for row in np.flatnonzero(is_scatter & (low > np.maximum(5 * high, 0.03))).tolist():
        if not (details := outcome.details[index := group.indices[row]]).is_void:
            outcome.details[index] = details.knowing(knee=knees[row])


def _reweighed(
    runners: Sequence[GroupRunner],
    parts: list[Group],
    found: list[Found],
    is_shared: np.ndarray,
    driver: Driver,
) -> tuple[list[Group], list[Found]]:
    """Estimate the knee from the residuals and fit again, a few times over.

    Curves that share parameters also share a knee, so that their residuals are on one scale.
    """
    for _ in range(_ROUNDS):
        if driver.should_halt():
            break
        ranges = [_range_of_knees(group.whole.curve) for group in parts]
        if is_shared.any():
            every = np.concatenate(ranges)
            ranges = [np.tile([every.min(), every.max()], (len(each), 1)) for each in ranges]
        grids = [np.geomspace(each[:, 0], each[:, 1], _KNEES_TRIED) for each in ranges]
        terms = [
            _likelihood_terms(group.whole.curve, each.solution, grid)
            for group, each, grid in zip(parts, found, grids, strict=True)
        ]
        if is_shared.any():
            pooled = sum(np.nansum(each, axis=-1, keepdims=True) for each in terms)
            terms = [np.broadcast_to(pooled, each.shape) for each in terms]
        parts = [_with_best_knee(*each) for each in zip(parts, grids, terms, strict=True)]
        if is_shared.any():
            found = sharing.descend(runners, parts, found, is_shared, driver)
        else:
            found = [r.refit(g, each) for r, g, each in zip(runners, parts, found, strict=True)]
    return parts, found


def _range_of_knees(curve: Curve) -> np.ndarray:
    sizes = np.abs(curve.y)
    least, most = np.where(sizes > 0, sizes, np.inf).min(axis=1), sizes.max(axis=1)
    return np.stack([np.maximum(least / 10, 1e-30 * most), most], axis=1)


def _likelihood_terms(curve: Curve, solution: Solution, knees: np.ndarray) -> np.ndarray:
    """(3, knees, curves): the sum of log variances, the sum of squares, and the freedom."""
    freedom = np.where(curve.weights > 0, 1 - solution.leverage, 0)
    squares = ((solution.predicted - curve.y) * curve.weights) ** 2

    def at(knee: np.ndarray) -> list[np.ndarray]:
        variances = solution.predicted**2 + knee[:, None] ** 2
        return [
            np.sum(each, axis=1)
            for each in (freedom * np.log(variances), squares / variances, freedom)
        ]

    with np.errstate(all="ignore"):
        return np.array(list(map(at, knees))).swapaxes(0, 1)


def _with_best_knee(group: Group, knees: np.ndarray, terms: np.ndarray) -> Group:
    logarithms, squares, freedom = terms
    with np.errstate(all="ignore"):
        deviance = logarithms + freedom * np.log(squares + 1e-300)
    best = np.take_along_axis(knees, np.nan_to_num(deviance).argmin(axis=0)[None], axis=0)[0]

    def weighed(job: Job) -> Job:
        return job._replace(conditions=job.conditions._replace(loss=best))

    return group._replace(whole=weighed(group.whole), thinned=weighed(group.thinned))


def _above_noise(outcome: Fit, group: Group, solution: Solution) -> verdict.Compared:
    """The points by which to judge the fit. The floor is noted in the curves' details."""
    (x, y, weights), knee = group.whole.curve, group.whole.conditions.loss[:, None]
    offset, is_used = solution.values[:, -1:], weights > 0
    freedom = np.sum(weights**2 * (1 - solution.leverage), axis=1)
    noise = np.hypot(knee, offset) * np.sqrt(solution.rss / np.maximum(freedom, 1e-300))[:, None]
    measured, predicted = y - offset, solution.predicted - offset
    sizes = np.maximum(np.abs(measured), np.abs(predicted))

    # A model that fails at low currents passes its failure off as noise; true noise is rough.
    rough = np.abs(verdict.roughness(x, predicted - measured, is_used))
    is_low = is_used & (sizes <= _CLEAR * noise)
    true_noise = np.sqrt(np.sum(rough**2, axis=1, where=is_low) / np.maximum(is_low.sum(axis=1), 1))
    true_noise = true_noise[:, None]
    # But where the diode carries nothing, a leak grows from 0, and a meter's offset only wanders.
    is_dead = is_used & (np.abs(predicted) < noise / 3)
    count = np.maximum(is_dead.sum(axis=1, keepdims=True), 1)
    wander = np.sqrt(np.sum(measured**2, axis=1, where=is_dead, keepdims=True) / count)
    drifts = (count >= 6) & (wander > 1.5 * true_noise) & (wander < _STEADY * np.abs(offset))
    drifts |= (count >= 6) & _wanders(x, measured, is_dead & (x <= 0), true_noise)
    noise = np.where(drifts, np.maximum(noise, wander), noise)
    is_inflated = (true_noise > 0) & (noise > 5 * true_noise) & ~drifts
    two_decades_down = sizes.max(axis=1, keepdims=True) / (100 * _CLEAR)  # are always judged
    level = np.where(is_inflated, np.clip(two_decades_down, true_noise, noise), noise) + 1e-300
    log_scales = np.sum(np.log(y**2 + knee**2), axis=1, where=is_used)
    for row, index in enumerate(group.indices.tolist()):
        hidden = int(np.sum(is_used[row] & (sizes[row] < 3 * noise[row])))
        remarks = [
            f"a noise floor of {noise[row, 0]:.2g} A and an offset of {offset[row, 0]:.2g} A were "
            f"estimated, and the points were weighed by them ({hidden:,} lie in the noise); "
            "--as-measured floor fits only the forward currents, by their logarithms"
        ]
        if drifts[row, 0]:
            remarks.append(
                f"the offset drifts by about {wander[row, 0]:.1g} A, which counts as noise"
            )
        if is_inflated[row, 0]:
            remarks.append(
                f"below {_CLEAR * noise[row, 0]:.1g} A the curve leaves the model by more than its "
                "noise, as a leak or a second junction would make it"
            )
        noted = outcome.details[index].noting(*remarks, log_scale=log_scales[row])
        facts = {"knee": knee[row, 0], "noise": noise[row, 0], "offset": offset[row, 0]}
        facts["drifts"], facts["is_inflated"] = bool(drifts[row, 0]), bool(is_inflated[row, 0])
        facts["is_inexact"] = facts["is_inflated"]
        facts["reach"] = group.whole.box.high[row, -1]
        outcome.details[index] = noted.knowing(**facts)
    is_clear = is_used & (sizes > _CLEAR * level)
    is_lost = is_clear.sum(axis=1) < 3
    for index in group.indices[is_lost].tolist():
        objection = "almost no point rises out of the noise"
        outcome.details[index] = outcome.details[index].voided(objection)
    measured, predicted = np.arcsinh(measured / level), np.arcsinh(predicted / level)
    weights = np.where(is_clear | is_lost[:, None], weights, 0)
    return verdict.Compared(x, measured, predicted - measured, weights, True)


def _wanders(x: np.ndarray, y: np.ndarray, is_marked: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Whether the marked points leave their straight line by far more than the noise."""
    count = is_marked.sum(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        x, y = (
            (a - np.sum(a * is_marked, axis=1, keepdims=True) / count) * is_marked for a in (x, y)
        )
        whole = np.vecdot(y, y)[:, None]
        rest = whole - (np.vecdot(x, y) ** 2 / np.vecdot(x, x))[:, None]
        return (count >= 8) & (rest > 9 * count * noise**2) & (rest > 0.2 * whole)


def _without_offset(fit: Fit) -> Fit:
    """The fit of a `WithOffset` as one of the model inside. The errors allow for the offset."""
    flat = {
        name: getattr(fit, name)[:, :-1]
        for name in ("values", "errors", "at_bound", "identifiable")
    }
    factor = np.linalg.qr(np.nan_to_num(fit.factor[..., :-1]), mode="r")
    flat |= {"limits": fit.limits[..., :-1], "factor": factor}
    return dataclasses.replace(fit, **flat, correlation=fit.correlation[:, :-1, :-1])


@jax.custom_jvp
def _arcsinh(x: Array) -> Array:
    """With one logarithm, where XLA's own takes three."""
    size = jnp.abs(x)
    return jnp.sign(x) * jnp.log1p(size + size * (size / (1 + jnp.hypot(1, size))))


_arcsinh.defjvps(lambda change, _, x: change / jnp.hypot(1, x))
