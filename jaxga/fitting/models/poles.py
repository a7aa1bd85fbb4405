"""Quick linear estimates of a response's poles, for choosing an order and a first guess."""

from typing import NamedTuple

import numpy as np

from jaxga.fitting.curves import Curve
from jaxga.fitting.models.vector_fitting import NO_POLES, Poles, Responses, parts

# The highest order that the compiled search takes on.
MOST_ORDER = 12
_POINTS = 300
_ROUNDS = 12
# Errors below this are the rounding of printed numbers.
_EXACT = 1e-6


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
