"""Testing the rss against noise of a known size."""

import functools
import math

import numpy as np

from jaxga._core.arrays import Numbers, module_of
from jaxga._kernels.arrays import stored
from jaxga._kernels.powers import log
from jaxga.fitting.losses import Fitted, Loss
from jaxga.fitting.solver.flags import Flag, flags_of

# Normal deviates of the probabilities 1e-3 and 1e-6.
_UNLIKELY, _IMPOSSIBLE = 3.09, 4.75
# Beyond this χ² for each degree of freedom, the stated errors are less than half the true ones.
_FAR_TOO_LARGE = 4.0
_LARGEST_TABULATED_MEAN = 50


def flags_for(rss: Numbers, mean: Numbers, variance: Numbers) -> Numbers:
    """From the `moments` that are expected of it."""
    deviate = normal_deviate(2 * rss * mean / variance, 2 * mean**2 / variance)
    is_excess = (deviate > _IMPOSSIBLE) & (rss > _FAR_TOO_LARGE * mean)
    is_unlikely = module_of(deviate).abs(deviate) > _UNLIKELY
    return flags_of({Flag.UNLIKELY_CHI2: is_unlikely, Flag.EXCESS_CHI2: is_excess})


def normal_deviate(chi2: Numbers, freedom: Numbers) -> Numbers:
    """With the same probability (Wilson and Hilferty, 1931)."""
    variance = 2 / (9 * freedom)
    return ((chi2 / freedom) ** (1 / 3) - 1 + variance) / variance**0.5


def moments(loss: Loss, fitted: Fitted, parameters: Numbers) -> tuple[Numbers, Numbers]:
    """The mean and variance of the rss. Only for many counts are they χ²'s 1 and 2 a point."""
    xp, is_used = module_of(fitted.predicted), fitted.curve.weights > 0
    count = is_used.sum(dtype=fitted.residuals.dtype) * len(fitted.residuals)
    mean, variance = count, 2 * count
    if loss.kind == "poisson":
        means, (grid, table) = fitted.predicted, _deviance_moments()
        places = (log(xp.clip(means, grid[0], grid[-1])) - math.log(grid[0])) * (
            (len(grid) - 1) / math.log(grid[-1] / grid[0])
        )
        few = xp.asarray(table, means.dtype)[stored(xp.rint(places).astype(np.int32))].T
        many = xp.stack([1 + 1 / (6 * means), 2 + 2 / (3 * means)])
        each = xp.where(means[None] > _LARGEST_TABULATED_MEAN, many, few)
        mean, variance = stored(xp.where(is_used[None], each, 0).sum(axis=1))
    share = (count - parameters) / count
    return mean * share, variance * share


@functools.cache
def _deviance_moments() -> tuple[list[float], np.ndarray]:
    """Some mean counts, and for each the mean and the variance of one count's deviance."""
    means = np.geomspace(1e-6, _LARGEST_TABULATED_MEAN, 1024)
    counts = np.arange(3 * _LARGEST_TABULATED_MEAN)[:, None]
    log_factorials = np.cumsum(np.log(np.maximum(counts, 1)), axis=0)
    chances = np.exp(counts * np.log(means) - means - log_factorials)
    deviances = 2 * (counts * np.log(np.maximum(counts, 1) / means) - counts + means)
    first = np.sum(chances * deviances, axis=0)
    return means.tolist(), np.c_[first, np.sum(chances * (deviances - first) ** 2, axis=0)]
