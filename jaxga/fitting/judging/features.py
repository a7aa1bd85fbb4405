"""Peaks, dips and tones that a fit has left in its residuals.

Each is measured against what the same statistic gives elsewhere in the curve, so that noise which
drifts, or varies along it, is not taken for one. experiments/verdicts.py counts the errors.
"""

from typing import NamedTuple

import numpy as np

from jaxga.fitting.judging.verdict import Compared, in_order, roughness

_FEWEST_POINTS, _FEWEST_WINDOWS, _FEWEST_CYCLES = 64, 12, 6
_DEVIATIONS_PER_MEDIAN = 1.4826
# A bump stands out by this many deviations, and by more if few windows show their size.
_CLEAR, _FOR_FEW_WINDOWS = 7.0, 80.0
# An obvious bump is this high beside what the model does there, and beside the data's range.
_OF_LOCAL_RANGE, _OF_RANGE = 0.15, 0.005
# An obvious tone has this share of the residuals' power, and this amplitude beside that range.
_OF_POWER, _TONE_OF_RANGE = 0.15, 0.02


class Feature(NamedTuple):
    """A bump of `width` points about the point numbered `place`; or a tone, if it has a frequency.

    Attributes:
        is_obvious: It is not only certain, but also too large to overlook.
    """

    x: float
    place: int
    width: int
    frequency: float
    is_obvious: bool

    def __str__(self) -> str:
        if self.frequency:
            return f"an oscillation of period {1 / self.frequency:.4g}"
        return f"a peak or a dip near x = {self.x:.6g}"


def left_in(compared: Compared) -> dict[int, list[Feature]]:
    """By the rows of the curves that have any."""
    if compared.x.shape[1] < _FEWEST_POINTS:
        return {}
    ordered, found = in_order(compared), {}
    with np.errstate(all="ignore"):
        for row in np.flatnonzero(_may_have_any(*ordered[2:])).tolist():
            x, measured, residuals, weights = (each[row, ordered[3][row] > 0] for each in ordered)
            errors, reach = residuals * weights, _range(measured)
            bump = _bump(x, errors, measured + residuals, weights, reach)
            if both := [each for each in (bump, _tone(x, errors, weights, reach)) if each]:
                found[row] = both
    return found


def _may_have_any(residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A quick look at a whole batch of short curves."""
    count, errors = np.sum(weights > 0, axis=1), np.where(weights > 0, residuals * weights, 0)
    is_sound = (count >= _FEWEST_POINTS) & np.isfinite(errors).all(axis=1) & errors.any(axis=1)
    if errors.shape[1] > 512:
        return is_sound
    sizes = np.sort(np.abs(errors), axis=1)[:, ::-1]
    usual = np.take_along_axis(sizes, count[:, None] // 2, axis=1)[:, 0]
    power = np.abs(np.fft.fft(errors)) ** 2
    is_tonal = power[:, 3:-2].max(axis=1) > (np.log(count) + 4) * power.mean(axis=1)
    return is_sound & ((sizes[:, 1] > 6 * usual) | is_tonal)


def _bump(
    x: np.ndarray, errors: np.ndarray, predicted: np.ndarray, weights: np.ndarray, reach: float
) -> Feature | None:
    """The clearest mean over a window of any width. A lone outlier is none."""
    rough = np.abs(roughness(x, errors, np.ones(len(x), bool)))[1:-1]
    sums = np.r_[0, np.cumsum(_without_outliers(errors))]
    # A median alone would be 0 for counts that are mostly 0, and overlooks heavy tails.
    scatter, best, clearest = np.sqrt(np.mean(rough**2)), None, 1.0
    for width in (2**power for power in range((len(x) // _FEWEST_WINDOWS).bit_length())):
        starts = np.arange(0, len(x) - width + 1, max(width // 2, 1))
        means = (sums[starts + width] - sums[starts]) / width
        heights = np.abs(means - np.median(means.real))
        first, height = int(starts[heights.argmax()]), heights.max()
        around = rough[max(first - max(width, 12), 0) : first + width + max(width, 12)]
        noise = max(scatter, _DEVIATIONS_PER_MEDIAN * np.median(around)) / np.sqrt(width)
        noise = max(noise, _DEVIATIONS_PER_MEDIAN * np.median(heights))
        clarity = height / noise / (_CLEAR + _FOR_FEW_WINDOWS * width / len(x))
        if clarity > clearest:
            place, near = (
                first + width // 2,
                slice(max(first - width - 1, 0), first + 2 * width + 1),
            )
            least = max(_OF_LOCAL_RANGE * _range(predicted[near]), _OF_RANGE * reach)
            is_obvious = bool(height / weights[near].mean() > least)
            best, clearest = Feature(float(x[place]), place, width, 0.0, is_obvious), clarity
    return best


def _tone(x: np.ndarray, errors: np.ndarray, weights: np.ndarray, reach: float) -> Feature | None:
    """The highest line of the periodogram. Uneven points are moved onto a fine grid."""
    from scipy import fft

    steps, span = np.diff(x), x[-1] - x[0]
    if not span > 0:
        return None
    step = max(np.median(steps[steps > 0]), span / (4 * len(x)))
    cell = (
        step if np.allclose((x - x[0]) / step, np.round((x - x[0]) / step), 0, 0.05) else step / 4
    )
    cells = np.round((x - x[0]) / cell).astype(int)
    length = fft.next_fast_len(4 * int(cells[-1] + 1), real=True)
    parts = [errors.real, errors.imag] if np.iscomplexobj(errors) else [errors]
    grids = [np.bincount(cells, each - each.mean()) for each in parts]
    power = np.sum(np.abs(fft.rfft(grids, length)) ** 2, axis=0)
    lowest = 4 * _FEWEST_CYCLES
    if len(power) <= 2 * lowest:
        return None
    line = lowest + int(power[lowest : int(len(power) * cell / step)].argmax())
    side = min(line, 200)
    level = max(np.median(power[line - side : line + side]) / np.log(2), power.mean() / 4)
    if line == lowest or not power[line] > (1.5 * np.log(len(x)) + 10) * level:
        return None
    amplitude = 2 * np.sqrt(power[line]) / len(x)
    is_strong = amplitude**2 / 2 > _OF_POWER * np.mean(np.abs(errors) ** 2)
    is_obvious = bool(is_strong and amplitude / weights.mean() > _TONE_OF_RANGE * reach)
    return Feature(float(x[0]), 0, 1, float(line / (length * cell)), is_obvious)


def _without_outliers(values: np.ndarray) -> np.ndarray:
    """The median of each point and its two neighbours."""
    if np.iscomplexobj(values):
        return _without_outliers(values.real) + 1j * _without_outliers(values.imag)
    padded = np.r_[0, values, 0]
    before, after = padded[:-2], padded[2:]
    return np.clip(values, np.minimum(before, after), np.maximum(before, after))


def _range(values: np.ndarray) -> float:
    return float(np.hypot(np.ptp(values.real), np.ptp(values.imag)))
