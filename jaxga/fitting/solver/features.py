"""What is left in standardised residuals: correlation, a bump, a tone.

Each statistic is measured against what it gives elsewhere in the same curve, so that noise which
grows along it or drifts is not taken for a feature. experiments/verdicts.py counts the errors.
All of it works on one curve, in JAX or in NumPy.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxga._core.arrays import Numbers, module_of
from jaxga._kernels.arrays import destination, stored

_LAGS = 4
# White noise exceeds this `correlation` in 0.3% of curves.
_MOST_CORRELATION, _LEAST_SCATTER = 16.0, 0.35
# Two points out of three seldom stand out of normal noise by this many deviations.
_MOST_EXCURSION = 3.2
# Noise may change along a curve, so it is measured in blocks of at least so many points.
_SHORTEST_BLOCK, _LEAST_ROUGHNESS = 16, 1e-12
# A bump is clear at this many deviations, and at more if few windows show the size of one.
_CLEAR_BUMP, _FOR_FEW_WINDOWS = 7.0, 50.0
_FEWEST_WINDOWS, _NEARBY = 16, 12
# Up to this width a bump may be outliers that happen to lie side by side.
_WIDEST_OUTLIERS = 4
# Two cells for each point, and as many zeros, so that no line falls between two bins.
_TRANSFORM_PER_POINT = 4
# A line is compared with the spectrum up to this many cycles away, less its own foot.
_NEARBY_CYCLES, _FOOT_CYCLES = 50, 2
# For a longer transform the library's FFT is worth its call.
_LONGEST_INLINE_TRANSFORM = 2048
_DEVIATIONS_PER_MEAN_SIZE = math.sqrt(math.pi / 2)


class Noise(NamedTuple):
    """Standardised residuals, and what is cheap to tell of them.

    Attributes:
        residuals: (parts, points), in units of their own root mean square.
        cleaned: The same without lone outliers.
        roughness: The squared distance of each from its neighbours' mean, scaled so that its
            expectation is the variance of white noise.
        scatter: Its ratio to the variance: 1 for white noise, and less under a smooth misfit.
        effective_points: The number of equally noisy points that would be as informative.
        correlation: The statistic of Box and Pierce (1970); for white noise a χ² of 4 degrees.
        excursion: How many local deviations the furthest two points out of three lie off.
    """

    residuals: Numbers
    cleaned: Numbers
    is_used: Numbers
    points: Numbers
    roughness: Numbers
    scatter: Numbers
    effective_points: Numbers
    correlation: Numbers
    excursion: Numbers

    @property
    def has_excursion(self) -> Numbers:
        return self.excursion > _MOST_EXCURSION

    @property
    def is_white(self) -> Numbers:
        """The statistic says little of a few points, which must also be rough."""
        is_uncorrelated = (self.correlation < _MOST_CORRELATION) & (self.scatter > _LEAST_SCATTER)
        return is_uncorrelated & ~self.has_excursion

    @property
    def is_nearly_white(self) -> Numbers:
        """Noise of some odd kind may have failed `is_white`, but nothing gross is left."""
        is_mild = (self.correlation < 2 * _MOST_CORRELATION) & (self.scatter > _LEAST_SCATTER / 2)
        return is_mild & (self.excursion < 1.3 * _MOST_EXCURSION)


class Bump(NamedTuple):
    """`height` is in the unit of `Noise`, and `clarity` is above 1 if it cannot be chance."""

    row: Numbers
    width: Numbers
    height: Numbers
    clarity: Numbers


class Tone(NamedTuple):
    """`share` is that of the residuals' power."""

    frequency: Numbers
    share: Numbers
    is_clear: Numbers


def noise_of(standardised: Numbers, is_used: Numbers) -> Noise:
    xp, dtype = module_of(standardised), standardised.dtype
    count = stored(is_used.sum(dtype=dtype))
    used = xp.where(is_used[None], standardised, 0)
    unit = stored(xp.sqrt((used**2).sum() / count))
    residuals = used * xp.where(unit > 0, 1 / unit, 0)
    at, roughness = _shifter(residuals, _LAGS), stored(roughness_at(residuals, is_used, 1))
    rough_at, weights = _shifter(roughness, 3), _local_weights(roughness, count)
    # Terms that share no point, so that a lone outlier does not count as a noisy stretch.
    products = roughness * rough_at(3) * weights
    lagged = [(at(0) * at(lag)).sum(axis=0) for lag in range(_LAGS + 1)]
    terms = stored(xp.stack([stored(each) for each in (roughness, products, *lagged)]))
    sums = stored((terms * weights[None]).sum(axis=1))
    effective = stored(xp.fmin(count, sums[0] ** 2 / sums[1]))
    cleaned = stored(median_of_three(at(-1), at(0), at(1)))
    return Noise(
        at(0),
        cleaned,
        is_used,
        count,
        roughness,
        scatter=stored(xp.where(count > 2, sums[0] / sums[2] * count / (count - 2), 1)),
        effective_points=effective,
        correlation=stored((sums[3:] ** 2).sum() / sums[2] ** 2 * effective * len(residuals)),
        excursion=stored(xp.sqrt(((cleaned**2).sum(axis=0) * weights).max())),
    )


def _local_weights(roughness: Numbers, count: Numbers) -> Numbers:
    """One over the variance around each point, or over the whole curve's if that is larger."""
    xp, length = module_of(roughness), len(roughness)
    # Shorter blocks would let a point's own roughness bias the sums of a long curve.
    block = max(1 << length.bit_length() // 2 + 1, _SHORTEST_BLOCK)
    blocks = xp.pad(roughness, (0, -length % block)).reshape(-1, block)
    at = _shifter(blocks.sum(axis=1) / block, 1)
    whole = stored(at(0).sum() * (block / xp.maximum(count - 2, 1)))
    local = xp.maximum(at(0), (at(-1) + at(0) + at(1)) / 3)
    weights = stored(1 / xp.maximum(local, xp.maximum(whole, _LEAST_ROUGHNESS)))
    return stored(xp.repeat(weights, block)[:length])


def roughness_at(residuals: Numbers, is_used: Numbers, stride: int) -> Numbers:
    """Squared second differences between points this far apart, over their variance's factor."""
    xp = module_of(residuals)
    at = _shifter(xp.where(is_used[None], residuals, np.nan), stride, np.nan)
    squares = ((at(stride) + at(-stride) - 2 * at(0)) ** 2).sum(axis=0) / 6
    return xp.where(squares > 0, squares, 0)


def clearest_bump(noise: Noise) -> Bump:
    """The window of any width whose mean stands out most from the windows on both sides."""
    xp, length, dtype = module_of(noise.residuals), len(noise.is_used), noise.residuals.dtype
    powers = 2 ** np.arange(max(length // _FEWEST_WINDOWS, 1).bit_length())
    means, contrasts = xp.where(noise.is_used[None], noise.cleaned, np.nan), []
    for width in powers.tolist():
        at = _shifter(means, 2 * width, np.nan)
        before, after = at(-2 * width), at(2 * width)
        flanks = (
            xp.where(before == before, before, after) + xp.where(after == after, after, before)
        ) / 2
        squares = ((at(0) - flanks) ** 2).sum(axis=0)
        contrasts.append(xp.where(squares >= 0, squares, -1))
        means = (at(0) + at(width)) / 2
    squares, widths = stored(xp.stack(contrasts)), powers.astype(dtype)
    centres = stored(squares.argmax(axis=1).astype(dtype) + (widths - 1) / 2)
    sizes = stored(xp.sqrt(xp.maximum(squares, 0)))
    heights = stored(sizes.max(axis=1))
    distances = abs(xp.arange(length, dtype=dtype)[None] - centres[:, None])

    def mean_size(sizes: Numbers, where: Numbers) -> Numbers:
        total, count = xp.where(where, sizes, 0).sum(axis=1), where.sum(axis=1, dtype=dtype)
        return stored(_DEVIATIONS_PER_MEAN_SIZE * total / xp.maximum(count, 1))

    is_far = (distances > 4 * widths[:, None] + 2) & (squares >= 0)
    is_near = (distances < 1.5 * widths[:, None] + _NEARBY) & noise.is_used[None]
    local = mean_size(stored(xp.sqrt(noise.roughness))[None], is_near)
    white = xp.maximum(local, xp.sqrt(noise.roughness.sum() / noise.points)) * xp.sqrt(1.5 / widths)
    deviations = xp.maximum(white, mean_size(sizes, is_far))
    clarities = heights / deviations / (_CLEAR_BUMP + _FOR_FEW_WINDOWS * widths / noise.points)
    # Noise that throws single points that far will now and then throw two neighbours.
    lone = (
        stored(((noise.residuals - noise.cleaned) ** 2).sum(axis=0))[None] > heights[:, None] ** 2
    )
    may_be_outliers = ((lone & is_far).sum(axis=1) > 0) & (powers <= _WIDEST_OUTLIERS)
    clarities = stored(xp.where(may_be_outliers, xp.minimum(clarities, 0.99), clarities))
    best = xp.where(clarities > 0, clarities, 0).argmax()
    return Bump(*stored(xp.stack([centres, widths + 0 * centres, heights, clarities])[:, best]))


def highest_row(noise: Noise) -> Numbers:
    """The likeliest place of a bump, be it clear or not."""
    at = _shifter(noise.cleaned, 1)
    return stored(((at(-1) + at(0) + at(1)) ** 2).sum(axis=0)).argmax().astype(np.int32)


def strongest_frequency(noise: Noise, x: Numbers, fewest_cycles: float) -> Numbers:
    """The likeliest one of a tone, be it clear or not."""
    _, cycles, line, span = _periodogram(noise, x, fewest_cycles)
    return (line * cycles[1]) / span


def _periodogram(noise: Noise, x: Numbers, fewest_cycles: float) -> tuple[Numbers, ...]:
    """The power in each bin, its cycles over the span of x, the highest bin, and that span.

    Points go to the nearest cell of a grid that is twice as fine as they are.
    """
    xp, size = module_of(x), 1 << (_TRANSFORM_PER_POINT * len(x) - 1).bit_length()
    first, steps = stored(x.min()), 2 * xp.maximum(noise.points - 1, 1)
    span = stored(x.max() - first)
    cells = stored(xp.where(span > 0, (x - first) * (steps / span) + 0.5, 0).astype(np.int32))
    grids: list[Numbers]
    if xp is np:
        grids = [np.bincount(cells, each, size // 2) for each in noise.residuals]
    else:
        grids = [jnp.zeros(size // 2, x.dtype).at[cells].add(each) for each in noise.residuals]
    power, bins = (
        stored(functools.reduce(xp.add, map(_power_spectrum, grids))),
        np.arange(size // 2, dtype=x.dtype),
    )
    cycles = bins * (steps / size)
    # Points with gaps can show a line above their mean Nyquist limit, but even ones only an alias.
    shares = xp.where(cycles <= steps / 4, 1, xp.where(cycles <= 1.25 * steps / 4, 0.5, 0))
    favoured = xp.where(cycles >= fewest_cycles, power * shares, 0)
    return power, cycles, stored(stored(favoured).argmax().astype(np.int32)), span


def clearest_tone(noise: Noise, x: Numbers, fewest_cycles: float) -> Tone:
    """The highest line of the periodogram."""
    xp, (power, cycles, line, span) = module_of(x), _periodogram(noise, x, fewest_cycles - 1)
    height, found = stored(power[line]), stored(cycles[line])
    distances = abs(cycles - found)
    is_near = (distances > _FOOT_CYCLES) & (distances < xp.minimum(found, _NEARBY_CYCLES))
    # The mean of the amplitudes, which another line raises less than that of the powers.
    amplitude = xp.where(is_near, xp.sqrt(power), 0).sum() / is_near.sum(dtype=x.dtype)
    level = xp.maximum(4 / np.pi * amplitude**2, noise.points / 4)
    is_clear = (height > (1.5 * xp.log(noise.points) + 10) * level) & (found >= fewest_cycles)
    return Tone(found / span, 2 * height / noise.points**2, is_clear)


def _power_spectrum(series: Numbers) -> Numbers:
    """At half as many frequencies as its length would be with as many zeros appended."""
    xp, size = module_of(series), 2 * len(series)
    if xp is np or size > _LONGEST_INLINE_TRANSFORM or destination.value.platform != "cpu":
        return abs(xp.fft.rfft(series, size)[:-1]) ** 2
    # A library call would keep the fit from being one kernel. This is Bailey's four-step FFT.
    columns = 1 << (size.bit_length() - 1) // 2
    rows = size // columns

    def roots(outputs: int, inputs: int, period: int) -> np.ndarray:
        angles = -2 * np.pi / period * np.outer(np.arange(outputs), np.arange(inputs))
        return np.array([np.cos(angles), np.sin(angles)], series.dtype)

    def times(left: np.ndarray, right: Numbers) -> Numbers:
        return stored((left[:, :, None] * stored(right)[None]).sum(axis=1))

    first = times(np.vstack([*roots(rows, rows // 2, rows)]), series.reshape(-1, columns))
    (real, imaginary), (cos, sin) = first.reshape(2, rows, columns), roots(rows, columns, size)
    turned = jnp.hstack([real * cos - imaginary * sin, real * sin + imaginary * cos])
    cos, sin = roots(columns // 2, columns, columns)
    second = times(np.block([[cos, -sin], [sin, cos]]), stored(turned.T.ravel()).reshape(-1, rows))
    return (second.reshape(2, -1) ** 2).sum(axis=0)


def _shifter(values: Numbers, reach: int, beyond: float = 0) -> Callable[[int], Numbers]:
    """A function that gives each entry's neighbour so far along the last axis."""
    *rows, length = values.shape
    edge = np.full((*rows, reach), beyond, values.dtype)
    padded = stored(module_of(values).concatenate([edge, stored(values), edge], axis=-1))
    return functools.cache(lambda by: padded[..., reach + by : reach + by + length])


def median_of_three(one: Numbers, middle: Numbers, other: Numbers) -> Numbers:
    xp = module_of(middle)
    low, high = xp.where(one < other, one, other), xp.where(one < other, other, one)
    return xp.where(middle < low, low, xp.where(middle > high, high, middle))
