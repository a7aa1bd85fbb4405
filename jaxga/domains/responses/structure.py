"""Which terms a rational function needs: how many poles, a delay, a term proportional to s."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxga.domains.responses import vector_fitting
from jaxga.domains.responses.vector_fitting import NO_POLES, Poles, Responses, parts
from jaxga.fitting.curves import Curve

# On a curve of fewer points, a low order that is this close is kept unless a high one is
# far closer.
_DENSE, _CLOSE = 150, 0.02
# A response that spans this ratio is judged by its relative error at any order.
_WIDE_RANGE = 100
# The highest order that the compiled search takes on.
MOST_ORDER = 12
_POINTS = 300
_ROUNDS = 12
# Errors below this are the rounding of printed numbers.
_EXACT = 1e-6


FAR_BETTER = 3.0
# Low enough that a stable model cannot imitate a response that runs backwards in time.
_TELLING_ORDER = 4


def low_order_error(x: np.ndarray, y: np.ndarray, order: int | None = None) -> float:
    curve = Curve(x, y, np.ones(len(x)))
    curve = curve.subset(curve.present)
    curve = curve.subset(np.argsort(curve.x, kind="stable"))
    order = min(order or _TELLING_ORDER, _TELLING_ORDER, highest_order(curve))
    return estimate(curve, order).error


def is_conjugated(x: np.ndarray, y: np.ndarray, order: int | None) -> bool:
    return FAR_BETTER * low_order_error(x, y.conj(), order) < low_order_error(x, y, order)


class Terms(NamedTuple):
    """`delay` is a first estimate in seconds, or None for a response without one."""

    poles: Poles
    error: float
    is_proportional: bool = False
    delay: float | None = None

    @property
    def parameters(self) -> int:
        return 2 * self.poles.order + self.is_proportional + (self.delay is not None)

    def outdoes(self, other: "Terms") -> bool:
        """Far closer, or simpler and about as close."""
        if self.parameters < other.parameters:
            return self.error <= max(1.5 * other.error, _EXACT)
        return self.error < other.error / 1.5 and other.error > _EXACT


def lag(curve: Curve) -> float:
    """How far the phase falls over the band, in radians."""
    phase = np.unwrap(np.angle(curve.y))
    return float(phase[0] - phase[-1])


def without_delay(curve: Curve, delay: float | None) -> Curve:
    return curve._replace(y=curve.y * np.exp(2j * np.pi * curve.x * delay)) if delay else curve


def estimate_delay(curve: Curve, order: int, is_proportional: bool) -> float:
    """The delay whose removal leaves what `order` poles fit best."""
    from scipy.optimize import minimize_scalar

    rates, phase = 2 * np.pi * curve.x, np.unwrap(np.angle(curve.y))
    upper = rates >= min(rates[-1] / 2, rates[-3:][0])
    slope = max(-np.polyfit(rates[upper] / rates[-1], phase[upper], 1)[0], 0)

    def error(turn: float) -> float:
        removed = without_delay(curve, turn / rates[-1])
        return min(estimate(removed, order, is_proportional).error, 1e9)

    # In radians at the top of the band, to which each pole may add up to a half turn.
    reach = np.pi * (order + 1)
    turns = np.unique(np.linspace(slope - reach, slope + np.pi, 13).clip(0))
    best = int(np.argmin([error(each) for each in turns]))
    span = turns[max(best - 1, 0)], turns[min(best + 1, len(turns) - 1)]
    found = minimize_scalar(error, bounds=span, options={"xatol": 1e-7, "maxiter": 25}).x
    return float(min(found, turns[best], key=error) / rates[-1])


def of_order(curve: Curve, order: int, is_proportional: bool, has_delay: bool) -> Terms:
    delay = estimate_delay(curve, min(order, 6), is_proportional) if has_delay else None
    curve = without_delay(curve, delay)
    if order <= MOST_ORDER:
        found = estimate(curve, order, is_proportional)
        return Terms(found.poles, found.error, is_proportional, delay)
    responses = responses_of([curve], is_proportional)
    best = min(vector_fitting.poles_of_order(responses, order), key=lambda each: each.squares)
    return Terms(best, responses.error(best), is_proportional, delay)


def choose(curve: Curve, proportional: bool | None, delay: bool | None) -> Terms:
    """None leaves a term to the data, which must show a clear need for it."""
    best = _lowest(curve, bool(proportional), bool(delay))
    # Over a wide band, a pole above it is how a proper function imitates an inductance.
    is_beyond = np.any(best.poles.rates > 2 * np.pi * curve.x.max()) and best.error > _EXACT
    if proportional is None and is_beyond and curve.x.max() > 100 * curve.x.min():
        rival = _lowest(curve, True, bool(delay))
        best = rival if rival.error < max(1.5 * best.error, _CLOSE / 4) else best
    if delay is None and lag(curve) > 1.5 * np.pi:
        rival = _lowest(curve, bool(proportional), True)
        best = rival if rival.outdoes(best) else best
    if best.error <= max(_EXACT, 1.1 * _scatter(curve, best)):
        return best
    removed = without_delay(curve, best.delay if delay or best.error < 0.1 else None)
    rival = common([removed], bool(proportional))
    rival = rival._replace(delay=None if removed is curve and not delay else best.delay)
    low = responses_of([without_delay(curve, best.delay)], best.is_proportional)
    error = low.error(low.refined(best.poles, 1))
    is_dense = len(curve.y) >= _DENSE
    if not is_dense and (error <= _CLOSE or rival.poles.order <= MOST_ORDER):
        return rival if rival.error * 10 < error else best
    return rival if rival.error * 1.1 < error else best


def has_even_noise(curves: Sequence[Curve]) -> bool:
    """Whether to fit many poles by their plain error, which deep notches cannot dominate."""
    sizes = (np.abs(curve.y) for curve in curves if len(curve.y))
    return all(each.max() < _WIDE_RANGE * np.quantile(each, 0.1) for each in sizes)


def responses_of(curves: Sequence[Curve], is_proportional: bool) -> Responses:
    """Weighted as the usual loss of a high order is."""
    if has_even_noise(curves):
        return vector_fitting.responses_of([c.subset(c.x > 0) for c in curves], is_proportional)
    return vector_fitting.responses_of(list(map(relative, curves)), is_proportional)


def common(curves: Sequence[Curve], is_proportional: bool) -> Terms:
    """The poles that suit all of the curves, of any order."""
    responses = responses_of(curves, is_proportional)
    found = vector_fitting.best_poles(responses)
    return Terms(found, responses.error(found), is_proportional)


def _lowest(curve: Curve, is_proportional: bool, has_delay: bool) -> Terms:
    """The lowest order, up to a modest one, that fits about as well as any."""
    highest = min(highest_order(curve), 6 if has_delay else MOST_ORDER)
    orders = range(0 if is_proportional or has_delay else 1, highest + 1)
    found = [of_order(curve, order, is_proportional, has_delay) for order in orders]
    slowest, fastest = 2 * np.pi * curve.x[curve.x > 0].min(), 2 * np.pi * curve.x.max()

    def is_determined(each: Terms) -> bool:
        """One pole beyond either end of the band acts as s or 1/s; a second cannot be placed."""
        rates = each.poles.rates
        if is_proportional and np.any(rates > fastest):
            return False  # it would trade against that term and the constant
        return max(np.sum(rates > 30 * fastest), np.sum(rates < slowest / 30)) <= 1

    errors = [each.error if is_determined(each) else np.inf for each in found]
    return found[simplest_adequate(errors) - 1]


def _scatter(curve: Curve, found: Terms) -> float:
    """The part of the error that changes from point to point, as noise does."""
    curve = relative(without_delay(curve, found.delay))
    residuals = Responses([curve], found.is_proportional).residuals(found.poles)
    return float(np.sqrt(np.mean(np.abs(np.diff(residuals, 2)) ** 2) / 12))


class Estimate(NamedTuple):
    """`error` is the typical relative error of the fit."""

    poles: Poles
    error: float


def relative(curve: Curve) -> Curve:
    """The rows with a frequency and a response, weighted for the relative error."""
    hertz, response, weights = curve.subset((curve.x > 0) & (curve.y != 0))
    return Curve(hertz, response, weights / np.abs(response))


def estimate(curve: Curve, order: int, is_proportional: bool = False) -> Estimate:
    """Vector fitting of a low order, on a sample of the points."""
    curve = relative(curve).thinned(_POINTS)
    if len(curve.y) <= order + 1 + is_proportional:
        return Estimate(NO_POLES, np.inf)
    responses = Responses([curve], is_proportional)
    spread = -np.geomspace(responses.rates[0], responses.rates[-1], order + 2)[1:-1]
    found = responses.refined(NO_POLES._replace(real=spread), _ROUNDS)
    return Estimate(found, responses.error(found))


def simplest_adequate(errors: list[float]) -> int:
    """The lowest order, from 1, whose error is within half again of the best of any."""
    return 1 + int(np.argmax(np.array(errors) <= max(1.5 * min(errors), _EXACT)))


def highest_order(curve: Curve) -> int:
    return max(min(MOST_ORDER, len(curve.y) // 4), 1)


def time_constants(curve: Curve, order: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Positive gains and time constants of a sum of first-order terms, and its relative error.

    A fine non-negative spectrum is thinned by merging the neighbours that matter least.
    """
    from scipy.optimize import least_squares, nnls

    hertz, response, weights = relative(curve).thinned(_POINTS)
    weights = weights / np.mean(weights * np.abs(response))
    s, wanted = 2j * np.pi * hertz[:, None], parts(response * weights)

    def solve(log_taus: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrix = parts(weights[:, None] / (1 + s * np.exp(log_taus)))
        lengths = np.linalg.norm(matrix, axis=0)
        gains = nnls(matrix / lengths, wanted, maxiter=50 * len(log_taus))[0] / lengths
        return gains, matrix @ gains - wanted

    limits = -np.log([1e4 * np.abs(s).max(), 1e-4 * np.abs(s).min()])
    grid = np.linspace(limits[0], limits[1], 100)
    gains = solve(grid)[0]
    kept = np.sort(np.argsort(-gains)[: max(np.count_nonzero(gains), order)])
    log_taus = grid[kept]
    while len(log_taus) > order:
        merged = [
            np.r_[log_taus[:i], log_taus[i : i + 2] @ share, log_taus[i + 2 :]]
            for i in range(len(log_taus) - 1)
            for share in ([1, 0], [0.5, 0.5], [0, 1])
        ]
        log_taus = min(merged, key=lambda each: np.sum(solve(each)[1] ** 2))
    log_taus = least_squares(
        lambda each: solve(each)[1], log_taus, bounds=limits + np.array([-1, 1]), max_nfev=30
    ).x
    gains, residuals = solve(log_taus)
    return (
        gains,
        np.exp(log_taus),
        float(np.sqrt(np.sum(residuals**2) / max(len(wanted) - 2 * order, 1))),
    )
