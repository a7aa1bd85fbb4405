"""Relaxed vector fitting: poles of one or several responses from a few linear problems.

After Gustavsen and Semlyen (1999), with the relaxation of Gustavsen (2006) and the elimination of
each response's residues by Deschrijver et al. (2008). Unstable poles are mirrored.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxga._kernels.linear import triangle_of
from jaxga.fitting.curves import Curve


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
