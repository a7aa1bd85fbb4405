"""Quick linear estimates of a response's poles, for choosing an order and a first guess."""

from typing import NamedTuple

import numpy as np

from jaxga.fitting.curves import Curve

MOST_ORDER = 12
_POINTS = 300
_ROUNDS = 12
# Errors below this are the rounding of printed numbers.
_EXACT = 1e-6


class Estimate(NamedTuple):
    """Poles in rad/s, one of each complex pair, and the typical relative error of the fit."""

    real: np.ndarray
    pairs: np.ndarray
    error: float

    @property
    def order(self) -> int:
        return len(self.real) + 2 * len(self.pairs)


def _parts(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values.real, values.imag])


def _least_squares(matrix: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, float]:
    matrix, wanted = _parts(matrix), _parts(wanted)
    lengths = np.linalg.norm(matrix, axis=0)
    solution = np.linalg.lstsq(matrix / lengths, wanted, rcond=1e-14)[0] / lengths
    return solution, float(np.sum((matrix @ solution - wanted) ** 2))


def _prepared(curve: Curve) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """s, the response, and relative weights."""
    hertz, response, weights = curve.subset((curve.x > 0) & (curve.y != 0)).thinned(_POINTS)
    return (
        2j * np.pi * hertz[:, None],
        response[:, None],
        (weights / weights.mean() / np.abs(response))[:, None],
    )


def estimate_poles(curve: Curve, order: int) -> Estimate:
    """Relaxed vector fitting (Gustavsen and Semlyen, 1999; Gustavsen, 2006), with stable poles."""
    best = Estimate(np.zeros(0), np.zeros(0), np.inf)
    if np.sum((curve.x > 0) & (curve.y != 0)) <= order + 1:
        return best
    s, response, weights = _prepared(curve)
    band = np.abs(s).min(), np.abs(s).max()
    poles = -np.geomspace(*band, order + 2)[1:-1].astype(complex)
    for _ in range(_ROUNDS):
        real, pairs = poles[poles.imag == 0].real, poles[poles.imag > 0]
        upper, lower = 1 / (s - pairs), 1 / (s - pairs.conj())
        basis = np.hstack([1 / (s - real), upper + lower, 1j * (upper - lower), np.ones_like(s)])
        squares = _least_squares(basis * weights, (response * weights)[:, 0])[1]
        error = np.sqrt(squares / (2 * len(s) - 2 * order - 1))
        best = Estimate(real, pairs, error) if error < best.error else best

        # The zeros of a weighting function, fitted alongside, are the better poles.
        mean_is_one = np.r_[np.zeros(order + 1), basis.real.sum(axis=0)] / np.sqrt(len(s))
        matrix = np.vstack([np.hstack([basis, -basis * response]) * weights, mean_is_one])
        weighting = _least_squares(matrix, np.r_[np.zeros(len(s)), np.sqrt(len(s))])[0][order + 1 :]
        dynamics = np.diag(np.r_[real, pairs.real, pairs.real])
        first = len(real) + np.arange(len(pairs))
        dynamics[first, first + len(pairs)] = pairs.imag
        dynamics[first + len(pairs), first] = -pairs.imag
        inputs = np.r_[np.ones(len(real)), np.full(len(pairs), 2), np.zeros(len(pairs))]
        constant = np.copysign(max(abs(weighting[-1]), 1e-8), weighting[-1])
        poles = np.linalg.eigvals(dynamics - np.outer(inputs, weighting[:-1]) / constant).astype(
            complex
        )
        poles = -np.maximum(np.abs(poles.real), 1e-9 * band[0]) + 1j * poles.imag
    return best


def simplest_adequate(errors: list[float]) -> int:
    """The lowest order, from 1, whose error is within half again of the best of any."""
    return 1 + int(np.argmax(np.array(errors) <= max(1.5 * min(errors), _EXACT)))


def highest_order(curve: Curve) -> int:
    return max(min(MOST_ORDER, len(curve.y) // 4), 1)


def choose_poles(curve: Curve) -> Estimate:
    estimates = [estimate_poles(curve, order) for order in range(1, highest_order(curve) + 1)]
    lowest, highest = 2 * np.pi * curve.x[curve.x > 0].min(), 2 * np.pi * curve.x.max()

    def is_determined(estimate: Estimate) -> bool:
        """One pole beyond either end of the band acts as s or 1/s; a second cannot be placed."""
        rates = np.abs(np.r_[estimate.real, estimate.pairs, estimate.pairs])
        return max(np.sum(rates > 30 * highest), np.sum(rates < lowest / 30)) <= 1

    errors = [each.error if is_determined(each) else np.inf for each in estimates]
    return estimates[simplest_adequate(errors) - 1]


def time_constants(curve: Curve, order: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Positive gains and time constants of a sum of first-order terms, and its relative error.

    A fine non-negative spectrum is thinned by merging the neighbours that matter least.
    """
    from scipy.optimize import least_squares, nnls

    s, response, weights = _prepared(curve)
    wanted = _parts((response * weights)[:, 0])

    def solve(log_taus: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrix = _parts(weights / (1 + s * np.exp(log_taus)))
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
