"""Whether a fit describes its data, for a whole group of padded curves at once.

The residuals are split into scatter, which changes from one point to the next, and a systematic
part. A fit is poor if that part stands out of the scatter and is large beside the data.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxga.fitting.curves import Curve

# The largest systematic error of a success, as a share of the data's size and of their spread.
_OF_SIZE, _OF_SPREAD = 0.15, 0.5
# A complex response that is this far off has not been followed at all, whatever its scatter.
_LOST = 0.7
_ROUNDING = 1e-7
_FEWEST_TO_SPARE_ONE = 10
# A fit explains something if noise would allow it this seldom, or if it leaves at most this share.
_CHANCE, _LEAST_LEFT = 0.003, 0.15


class Compared(NamedTuple):
    """(curves, points), on the scale on which the loss compares; unused points have no weight."""

    x: np.ndarray
    measured: np.ndarray
    residuals: np.ndarray
    weights: np.ndarray
    is_relative: bool


class Verdict(NamedTuple):
    """`beside_constant` and `beside_zero` are the share of squares that is left of theirs."""

    error: np.ndarray
    has_pattern: np.ndarray
    is_poor: np.ndarray
    beside_constant: np.ndarray
    beside_zero: np.ndarray


def percent(share: Any) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"


def compare(curve: Curve, predicted: np.ndarray, kind: str) -> Compared:
    x, y, weights = curve
    if x.ndim == 3:  # on a grid, neighbours follow each other along the last predictor
        is_grid = x.shape[2] > 1 and np.any(
            (np.diff(x[..., 0]) == 0) & np.diff(x[..., 1:], axis=1).any(axis=2)
        )
        x = (
            np.cumsum(np.diff(x, axis=1, prepend=0).any(axis=2), axis=1) * 1.0
            if is_grid
            else x[..., 0]
        )
    x = np.abs(x) if np.iscomplexobj(x) else x
    if kind not in ("log", "relative"):
        return Compared(x, y, predicted - y, weights, False)
    with np.errstate(all="ignore"):
        logarithm = np.log(np.abs(y))
        if np.iscomplexobj(y):
            logarithm = logarithm + 1j * np.unwrap(np.angle(y))
        residuals = np.log(predicted / y) if kind == "log" else (predicted - y) / np.abs(y)
    return Compared(x, logarithm, residuals, weights, True)


def judge(compared: Compared, has_outliers: bool) -> Verdict:
    """With `has_outliers` the few worst points are not held against the fit."""
    x, measured, residuals, weights = in_order(compared)
    is_used = weights > 0
    count = is_used.sum(axis=1)
    with np.errstate(all="ignore"):
        weights = weights / weights.max(axis=1, keepdims=True)
        total = np.sum(weights**2, axis=1)

        def typical(values: np.ndarray) -> np.ndarray:
            sizes = np.abs(values)
            sizes = np.where(is_used & (sizes < np.inf), sizes * weights, 0)
            if has_outliers:
                middle = np.nanmedian(np.where(is_used, sizes, np.nan), axis=1, keepdims=True)
                sizes = np.minimum(sizes, 4 * middle)
            largest = sizes.max(axis=1, keepdims=True) + 1e-300  # so that no square overflows
            return largest[:, 0] * np.sqrt(np.sum((sizes / largest) ** 2, axis=1) / total)

        def scatter_of(values: np.ndarray) -> np.ndarray:
            return typical(roughness(x, values, is_used)) * np.sqrt(count / (count - 2))

        mean = np.sum(np.where(is_used, measured, 0) * weights**2, axis=1) / total
        error, spread = typical(residuals), typical(measured - mean[:, None])
        size = np.ones(len(x)) if compared.is_relative else typical(measured)
        scatter = np.where(count > 3, np.fmin(scatter_of(residuals), scatter_of(measured)), np.inf)
        # For pure noise the logarithm of this ratio has a deviation of about 1 / sqrt(count).
        ratio = (error / scatter) ** 2
        has_pattern = (ratio > np.exp(5 / np.sqrt(count))) & (error > _ROUNDING * size)
        systematic = np.sqrt(error**2 - scatter**2)
        is_large = systematic > np.minimum(_OF_SIZE * size, _OF_SPREAD * spread + 1e-4 * size)
        is_poor = has_pattern & (ratio > 2) & is_large
        is_poor |= (error > 2 * spread) & (error > _OF_SIZE * size)  # a constant would do better
        if np.iscomplexobj(residuals):
            is_poor |= error > _LOST * size
        left = [
            np.where(each > _ROUNDING**2 * size, error / each, 1) ** 2 for each in (spread, size)
        ]
        if not has_outliers:
            left[0] = np.fmax(left[0], _left_without_best_point(measured, residuals, weights, mean))
        return Verdict(np.where(error > 0, error / size, 0), has_pattern, is_poor, *left)


def _left_without_best_point(
    measured: np.ndarray, residuals: np.ndarray, weights: np.ndarray, mean: np.ndarray
) -> np.ndarray:
    """A narrow peak can settle on one outlier, and that is no explanation of the data."""
    offsets, errors = (np.where(weights > 0, a, 0) for a in (measured - mean[:, None], residuals))
    gains = weights**2 * (np.abs(offsets) ** 2 - np.abs(errors) ** 2)
    squares = np.where(np.arange(weights.shape[1]) == gains.argmax(axis=1)[:, None], 0, weights**2)
    offsets = offsets - (np.sum(squares * offsets, axis=1) / squares.sum(axis=1))[:, None]
    left, spread = (np.sum(squares * np.abs(each) ** 2, axis=1) for each in (errors, offsets))
    return np.where(np.sum(weights > 0, axis=1) >= _FEWEST_TO_SPARE_ONE, left / spread, 0)


def could_be_chance(left: np.ndarray, fitted: Any, count: np.ndarray, tries: Any) -> np.ndarray:
    """Whether a fit to mere noise might leave this share of squares, by an F-test.

    `fitted` parameters are at work, and a curved model has in effect many `tries`.
    """
    is_doubtful = left > _LEAST_LEFT
    if not is_doubtful.any():
        return is_doubtful
    from scipy.special import betainc

    chance = betainc(
        np.maximum(count - fitted, 0.5) / 2, np.maximum(fitted, 1) / 2, left.clip(0, 1)
    )
    return is_doubtful & (chance * tries > _CHANCE)


def roughness(x: np.ndarray, values: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """How far each point lies from the line between its neighbours; 0 at the ends.

    It is scaled to have the deviation of the noise (Gasser, Sroka and Jennen-Steinmetz, 1986).
    """
    span = x[..., 2:] - x[..., :-2]
    before = np.where(span > 0, (x[..., 2:] - x[..., 1:-1]) / np.where(span > 0, span, 1), 0.5)
    after = 1 - before
    distance = before * values[..., :-2] + after * values[..., 2:] - values[..., 1:-1]
    rough = np.zeros_like(values)
    scaled = distance / np.sqrt(before**2 + after**2 + 1)
    rough[..., 1:-1] = np.where(is_used[..., 2:] & is_used[..., :-2], scaled, 0)
    return rough


def in_order(compared: Compared) -> list[np.ndarray]:
    """Used points first. Those at one x come sorted by y, which would look like a pattern."""
    x, is_used = compared.x, compared.weights > 0
    is_tied = (x[:, 1:] == x[:, :-1]) | ~is_used[:, :-1]
    if not (is_tied & is_used[:, 1:]).any():
        return list(compared[:4])
    lots = np.broadcast_to(np.random.default_rng(0).random(x.shape[1]), x.shape)
    order = np.lexsort([lots, x, ~is_used])
    return [np.take_along_axis(each, order, axis=1) for each in compared[:4]]
