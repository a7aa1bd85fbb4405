"""Finding many poles: add pairs where the error is largest, then drop those that do not pay."""

import functools
from collections.abc import Sequence

import numpy as np

from jaxga.fitting.curves import Curve
from jaxga.fitting.models.vector_fitting import NO_POLES, Poles, Responses

HIGHEST_ORDER = 100
_POINTS = 1200
# The price of a parameter, as a share of the Bayesian criterion's. A pair of poles that follows
# one noisy point gains about half of that criterion's price for it.
_PRICE = 0.7
_ROUNDING = 1e-9


class _Curves(tuple[Curve, ...]):
    """Compared by content, so that choosing an order and fitting it share one search."""

    def _content(self) -> tuple[bytes, ...]:
        return tuple(column.tobytes() for curve in self for column in curve)

    def __hash__(self) -> int:
        return hash(self._content())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Curves) and self._content() == other._content()


def responses_of(curves: Sequence[Curve], is_proportional: bool) -> Responses:
    return Responses(_Curves(curve.thinned(_POINTS) for curve in curves), is_proportional)


def best_poles(responses: Responses) -> Poles:
    """Of whatever order pays for itself."""
    return _searched(responses.curves, responses.is_proportional)


def poles_of_order(responses: Responses, order: int) -> list[Poles]:
    """Candidates from the best of any order, and from pairs or real poles spread over the band."""
    near = best_poles(responses)
    while near.order > order:
        near = _pruned(responses, near, max((near.order - order) // 3, 1), near.order - order)
    while near.order < order:
        near = _grown(responses, near, min(_stride(near), order - near.order))
    places = np.quantile(responses.rates, (np.arange(order // 2) + 0.5) / max(order // 2, 1))
    spread = Poles(-np.median(responses.rates) * np.ones(order % 2), places * (-0.01 + 1j))
    found = [responses.refined(near, 6), responses.refined(spread, 12)]
    if responses.rates[-1] > 100 * responses.rates[0]:
        real = -np.geomspace(responses.rates[0], responses.rates[-1], order + 2)[1:-1]
        found.append(responses.refined(NO_POLES._replace(real=real), 12))
    return found


@functools.lru_cache(maxsize=32)
def _searched(curves: _Curves, is_proportional: bool) -> Poles:
    responses = Responses(curves, is_proportional)

    def criterion(poles: Poles) -> float:
        count, fitted = responses.observations, responses.parameters(poles.order)
        misfit = count * np.log(poles.squares / responses.size + _ROUNDING**2)
        return misfit + _PRICE * np.log(count) * fitted * count / max(count - fitted, 1)

    def fits_in(order: int) -> bool:
        return responses.parameters(order) <= 0.6 * responses.observations

    # A little beyond the highest order, since spare poles help the others into place.
    most = max((o for o in range(HIGHEST_ORDER + 13) if fits_in(o)), default=0)
    best = poles = responses.refined(NO_POLES, 1)
    fruitless = 0
    while poles.order < most and fruitless < 3 and responses.error(best) > _ROUNDING:
        poles = _grown(responses, poles, min(_stride(poles), most - poles.order))
        if criterion(poles) < criterion(best):
            best, fruitless = poles, 0
        else:
            fruitless += responses.error(poles) < 0.1  # a long delay shows no gain for a while
    stride = _stride(best)
    while stride and best.order:
        excess = best.order - HIGHEST_ORDER
        fewer = _pruned(responses, best, min(stride, excess if excess > 0 else best.order))
        if criterion(fewer) < criterion(best) or excess > 0:
            best = fewer
        else:
            stride //= 2
    return best


def _stride(poles: Poles) -> int:
    return 2 * (1 + poles.order // 8)


def _grown(responses: Responses, poles: Poles, count: int) -> Poles:
    """With `count` more, at the highest peaks of the error."""
    rates = responses.rates
    errors = np.zeros(len(rates))
    for curve, (residuals, _, _) in zip(
        responses.curves, responses.linear_fits(poles), strict=True
    ):
        errors += np.interp(rates, 2 * np.pi * curve.x, np.abs(residuals) ** 2)
    places, reach = [], len(rates) // (poles.order + 2 * count) + 1
    errors = np.convolve(errors, np.hanning(min(2 * (reach // 2) + 3, len(rates))), "same")
    for _ in range((count + 1) // 2):
        places.append(at := int(np.argmax(errors)))
        errors[max(at - reach, 0) : at + reach + 1] *= 1e-3
    centres = rates[places] * (1 + 1e-3 * np.arange(len(places)))
    widths = np.maximum(np.gradient(rates)[places] * reach / 2, 1e-4 * centres)
    pairs = (-widths + 1j * centres)[: count // 2]
    more = Poles(np.r_[poles.real, -centres[count // 2 :]], np.r_[poles.pairs, pairs])
    return responses.refined(more, 5)


def _pruned(responses: Responses, poles: Poles, count: int, at_most: int | None = None) -> Poles:
    """Without about `count` of the poles whose terms the others can best make up for."""
    singles, doubles = len(poles.real), len(poles.pairs)
    members = [[i] for i in range(singles)]
    members += [[singles + i, singles + doubles + i] for i in range(doubles)]
    losses = np.zeros(len(members))
    for _, coefficients, covariance in responses.linear_fits(poles):
        for number, at in enumerate(members):
            own = np.linalg.pinv(covariance[np.ix_(at, at)], hermitian=True)
            losses[number] += coefficients[at] @ own @ coefficients[at] / len(at)
    ranked = np.argsort(losses, kind="stable")
    dropped = ranked[: np.searchsorted(np.cumsum([len(members[i]) for i in ranked]), count) + 1]
    real = np.delete(poles.real, dropped[dropped < singles])
    fewer = Poles(real, np.delete(poles.pairs, dropped[dropped >= singles] - singles))
    if poles.order - fewer.order > (at_most or count):  # a pair gives way to one real pole
        fewer = fewer._replace(real=np.r_[real, -abs(poles.pairs[dropped[-1] - singles])])
    return responses.refined(fewer, 4)
