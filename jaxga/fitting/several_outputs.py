"""Fitting a model that returns a dict of outputs, each with noise of its own.

The outputs are put end to end as one curve, whose x is the number of the output and then the
user's x. Their weights are found by iteratively reweighted least squares, which maximises the
likelihood.
"""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from jaxga.fitting.curves import Curve, Details, Stack, numbers
from jaxga.fitting.functions import Calling
from jaxga.fitting.losses import Compared
from jaxga.fitting.outcome import Fit
from jaxga.fitting.plain import plain_residuals
from jaxga.fitting.request import FitRequest
from jaxga.fitting.solver import verdict
from jaxga.fitting.solver.flags import MEANINGS, POOR, Flag
from jaxga.fitting.uncertainty.bands import curves_at

# After so many, the weights change the parameters by far less than their errors.
_REWEIGHTINGS = 3
# No output counts as more exact than this share of its size, or it would silence the others.
_LEAST_NOISE = 1e-6
# Residuals that are less rough than this, beside white noise, get a verdict of their own.
_SMOOTH = 0.6
_DEVIATIONS_PER_MEDIAN = 1.4826


def end_to_end(
    x: ArrayLike, y: Mapping[str, ArrayLike], *noise: Mapping[str, ArrayLike] | ArrayLike | None
) -> tuple[Calling, list[np.ndarray | None]]:
    """x, y and each of `noise`, which may be a dict like y or the same for every output."""
    columns = [numbers(f"y[{name!r}]", each) for name, each in y.items()]
    shapes = {getattr(each, "shape", None) for each in columns}
    points, shape = numbers("x", x), next(iter(shapes), None)
    if len(shapes) != 1 or not shape or getattr(points, "shape", None) not in (shape, shape[-1:]):
        raise ValueError(
            "each output in y needs the same shape, (points,) or (curves, points), and x one "
            "number for each point; write NaN where an output was not measured"
        )

    def joined(given: Mapping[str, ArrayLike] | ArrayLike | None) -> np.ndarray | None:
        if given is None:
            return None
        if isinstance(given, Mapping) and set(given) != set(y):
            raise ValueError(f"sigma and weights need the keys of y, {list(y)}; got {list(given)}")
        parts = [given[name] if isinstance(given, Mapping) else given for name in y]
        return np.concatenate([np.broadcast_to(numbers("y", each), shape) for each in parts], -1)

    calling = Calling(outputs=tuple(y))
    stacked = np.broadcast_to(calling.numbered(points), (*shape[:-1], len(y) * shape[-1], 2))
    return calling, [stacked, *map(joined, (y, *noise))]


def fit_outputs(request: FitRequest, usual: Callable[[FitRequest], Fit]) -> Fit:
    assert isinstance(request.curves, Stack)
    (x, y, given), names = request.curves.rows, request.calling.outputs
    is_noise_known = request.has_sigma or request.loss.kind == "poisson"

    def by_output(array: np.ndarray) -> np.ndarray:
        return array.reshape(len(y), len(names), -1)

    def weighted(deviations: np.ndarray) -> FitRequest:
        """Their geometric mean stays 1, so that `aic` can compare two models."""
        if is_noise_known:
            return request
        deviations = np.where(deviations > 0, deviations, 1)
        factors = np.exp(np.log(deviations).mean(axis=1, keepdims=True)) / deviations
        weights = (by_output(given) * factors[..., None]).reshape(y.shape)
        return request._replace(curves=Stack(Curve(x, y, weights)))

    def residuals_from(predicted: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            found = plain_residuals(request.loss.kind, predicted, y) * given
        return by_output(np.where((given > 0) & np.isfinite(found), found, np.nan))

    sizes = _typical(residuals_from(2 * y), "squared")
    level = np.ma.masked_invalid(by_output(y)).mean(axis=2, keepdims=True).filled(1)
    spreads = _typical(residuals_from((level + 0 * by_output(y)).reshape(y.shape)), "squared")
    fit = usual(weighted(np.maximum(spreads, _LEAST_NOISE * sizes)))
    for left in reversed(range(1 if is_noise_known else _REWEIGHTINGS)):
        if request.driver.should_halt() or np.isnan(fit.values).all():
            break
        predicted = curves_at(fit, x, fit.values[:, None], fit.setup.calling)[:, 0]
        residuals = residuals_from(predicted)
        deviations = np.maximum(_typical(residuals, request.loss.penalty), _LEAST_NOISE * sizes)
        again = weighted(deviations)._replace(initial=_as_guess(fit, request))
        if not left:
            places, measured, fitted = map(by_output, (x[..., 1], y, predicted))
            details = _judged(request, places, measured, fitted, residuals)
            again = again._replace(details=details)
        fit = usual(again)
    return fit


def _as_guess(fit: Fit, request: FitRequest) -> object:
    if np.isnan(fit.values).any() or fit.setup.ties.rules:
        return request.initial
    return fit.params if request.is_batch else fit[0].params


def _typical(residuals: np.ndarray, penalty: str) -> np.ndarray:
    """Of each curve's each output, leaving out NaN."""
    sizes = np.ma.masked_invalid(np.abs(residuals))
    if penalty == "squared":
        return np.sqrt((sizes**2).mean(axis=2).filled(0))
    return _DEVIATIONS_PER_MEDIAN * np.ma.median(sizes, axis=2).filled(0)


@np.errstate(all="ignore")
def _judged(
    request: FitRequest, x: np.ndarray, y: np.ndarray, predicted: np.ndarray, residuals: np.ndarray
) -> list[Details]:
    """An output that the model misses would otherwise pass for a noisy one."""
    details, order = list(request.details), np.argsort(x, axis=2)
    x, y, predicted, residuals = (
        np.take_along_axis(a, order, 2) for a in (x, y, predicted, residuals)
    )
    standardised = np.copysign(np.abs(residuals), (predicted - y).real)
    roughness = _typical(np.diff(standardised, 2), "squared") ** 2 / 6
    for index, output in np.argwhere(roughness < _SMOOTH * _typical(residuals, "squared") ** 2):
        at = index, output, ~np.isnan(residuals[index, output])
        measured, errors = y[at].real[None], (predicted - y)[at].real[None]
        compared = Compared(measured, errors, np.ones(measured.size), standardised[at][None])
        case = verdict.Case(compared, x[at], np.zeros(()), np.array(True), is_level=np.array(True))
        flags = Flag(int(verdict.review(case, verdict.screen(case).flags)[0]))
        name = request.calling.outputs[output]
        if reasons := [MEANINGS[each] for each in flags & POOR]:
            details[index] = details[index].noting(objection=f"for {name}, {reasons[0]}")
        elif Flag.PATTERN in flags:
            details[index] = details[index].noting(f"for {name}, {MEANINGS[Flag.PATTERN]}")
    return details
