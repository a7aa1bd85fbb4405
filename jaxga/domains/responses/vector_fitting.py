"""Relaxed vector fitting: poles of one or several responses from a few linear problems.

After Gustavsen and Semlyen (1999), with the relaxation of Gustavsen (2006) and the elimination of
each response's residues by Deschrijver et al. (2008). Unstable poles are mirrored.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxga._kernels.linear import triangle_of
from jaxga.fitting.curves import Curve

HIGHEST_ORDER = 100
_POINTS = 1200
# The price of a parameter, as a share of the Bayesian criterion's. A pair of poles that follows
# one noisy point gains about half of that criterion's price for it.
_PRICE = 0.7
_ROUNDING = 1e-9


class Poles(NamedTuple):
    """In rad/s, with one of each complex pair, and the weighted squares that they leave."""

    real: np.ndarray
    pairs: np.ndarray
    squares: float = np.inf

    @property
    def order(self) -> int:
        return len(self.real) + 2 * len(self.pairs)

    @property
    def rates(self) -> np.ndarray:
        return np.abs(np.r_[self.real, self.pairs, self.pairs])


NO_POLES = Poles(np.zeros(0), np.zeros(0, complex))


def parts(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values.real, values.imag])


def unit_columns(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lengths = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    lengths = np.where(lengths > 0, lengths, 1)
    return matrix / lengths, lengths


class Responses:
    """Curves whose weights make the loss a plain sum of squares.

    Args:
        is_proportional: Each has a term proportional to s beside its constant.
    """

    def __init__(self, curves: Sequence[Curve], is_proportional: bool = False) -> None:
        self.curves, self.is_proportional = curves, is_proportional
        self.rates = 2 * np.pi * np.unique(np.concatenate([c.x[c.x > 0] for c in curves]))
        self.observations = sum(curve.observations for curve in curves)
        self.size = sum(np.sum(np.abs(curve.weights * curve.y) ** 2) for curve in curves)

    def parameters(self, order: int) -> int:
        return order + len(self.curves) * (order + 1 + self.is_proportional)

    def error(self, poles: Poles) -> float:
        """The typical relative error, allowing for the fitted parameters."""
        freedom = self.observations - self.parameters(poles.order)
        if freedom <= 0:
            return np.inf
        return float(np.sqrt(poles.squares / self.size * self.observations / 2 / freedom))

    def refined(self, poles: Poles, rounds: int) -> Poles:
        """The best poles that come up in so many relocations, the given ones included."""
        best = poles._replace(squares=np.inf)
        for _ in range(rounds if poles.order else 1):
            squares, moved = self._relocated(poles)
            is_stalled = abs(squares - best.squares) <= 1e-4 * squares
            best = poles._replace(squares=squares) if squares < best.squares else best
            if is_stalled:
                break
            poles = moved
        return best

    def linear_fits(self, poles: Poles) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each curve: the residuals, the scaled coefficients, and their unit covariance."""
        found = []
        for curve in self.curves:
            matrix = unit_columns(parts(self._columns(curve, poles)[1]))[0]
            wanted, size = parts(curve.y * curve.weights), matrix.shape[1]
            ridge = 1e-12 * np.eye(size, size + 1)
            triangle = triangle_of(np.vstack([np.column_stack([matrix, wanted]), ridge]))
            inverse = np.linalg.inv(triangle[:size, :size])
            coefficients = inverse @ triangle[:size, size]
            residuals = [1, 1j] @ (matrix @ coefficients - wanted).reshape(2, -1)
            found.append((residuals, coefficients, inverse @ inverse.T))
        return found

    def residuals(self, poles: Poles) -> np.ndarray:
        return np.concatenate([residuals for residuals, _, _ in self.linear_fits(poles)])

    def _columns(self, curve: Curve, poles: Poles) -> tuple[np.ndarray, np.ndarray]:
        """The partial fractions with a constant, and the weighted columns of the linear fit."""
        s = 2j * np.pi * curve.x[:, None]
        upper, lower = 1 / (s - poles.pairs), 1 / (s - poles.pairs.conj())
        basis = np.hstack([1 / (s - poles.real), upper + lower, 1j * (upper - lower), s**0])
        own = np.hstack([basis, s]) if self.is_proportional else basis
        return basis, own * curve.weights[:, None]

    def _relocated(self, poles: Poles) -> tuple[float, Poles]:
        """The squares that these poles leave, and better ones: a weighting function's zeros."""
        blocks, squares, sums = [], 0.0, np.zeros(poles.order + 1)
        for curve in self.curves:
            basis, own = self._columns(curve, poles)
            weighted = -basis * (curve.y * curve.weights)[:, None]
            matrix, lengths = unit_columns(parts(np.hstack([own, weighted])))
            block = (triangle_of(matrix) * lengths)[own.shape[1] :, own.shape[1] :]
            blocks.append(block)
            squares += block[:, -1] @ block[:, -1]  # the last column was the response itself
            sums += basis.real.sum(axis=0)
        if poles.order == 0:
            return squares, poles
        scale = np.sqrt(self.size)
        matrix, lengths = unit_columns(np.vstack([*blocks, scale * sums / (self.observations / 2)]))
        wanted = np.r_[np.zeros(len(matrix) - 1), scale]
        weighting = np.linalg.lstsq(matrix, wanted, rcond=1e-14)[0] / lengths

        real, pairs = poles.real, poles.pairs
        dynamics = np.diag(np.r_[real, pairs.real, pairs.real])
        first = len(real) + np.arange(len(pairs))
        dynamics[first, first + len(pairs)] = pairs.imag
        dynamics[first + len(pairs), first] = -pairs.imag
        inputs = np.r_[np.ones(len(real)), np.full(len(pairs), 2), np.zeros(len(pairs))]
        constant = np.copysign(max(abs(weighting[-1]), 1e-8), weighting[-1])
        zeros = np.linalg.eigvals(dynamics - np.outer(inputs, weighting[:-1]) / constant)
        zeros = -np.maximum(np.abs(zeros.real), 1e-9 * self.rates[0]) + 1j * zeros.imag
        return squares, Poles(zeros[zeros.imag == 0].real, zeros[zeros.imag > 0])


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
