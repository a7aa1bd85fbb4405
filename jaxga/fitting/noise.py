"""Noise of a known size: stated errors and counts, and what χ² is to be expected of them."""

import functools

import numpy as np

from jaxga.fitting.curves import Curves, Details
from jaxga.fitting.losses import Loss

_LARGEST_SUMMED = 50


def with_known_errors(curves: Curves, loss: Loss) -> Curves:
    """From curves whose weights are still sigma, to those whose residuals have a variance of 1."""
    _, y, sigma = curves.flat
    if loss.kind == "poisson":
        raise TypeError('counts have errors of their own, so loss="poisson" takes no sigma=')
    if (is_exact := (sigma == 0) & np.isfinite(y)).any():
        curve = int(curves.owners[row := int(is_exact.argmax())])
        raise ValueError(
            f"sigma is 0 at point {row - curves.starts[curve]} of curve {curve}, and must be above "
            '0; for counts pass loss="poisson" instead'
        )
    with np.errstate(all="ignore"):
        weights = (1 if loss.kind == "plain" else np.abs(y)) / sigma
    return Curves(curves.flat._replace(weights=weights), curves.lengths)


def of_counts(curves: Curves, details: list[Details]) -> list[Details]:
    """With an objection or a note where y cannot be counts."""
    _, y, weights = curves.flat
    if np.iscomplexobj(y):
        raise ValueError('loss="poisson" is for counts, and y is complex')
    if np.any((weights != 0) & (weights != 1) & ~np.isnan(weights)):
        raise ValueError('under loss="poisson" a weight must be 1, or 0 to leave a point out')
    details, y = list(details), np.where(curves.flat.present, y, 0)
    for index in np.flatnonzero(curves.counts(np.abs(y - y.round()) > 1e-6)).tolist():
        details[index] = details[index].noting(
            "y holds fractions; the errors are right only if it is in counts, not in rates"
        )
    for index in np.flatnonzero(curves.counts(y < 0)).tolist():
        details[index] = details[index].voided(
            "y has negative values, so it is not counts; fit a background instead of subtracting it"
        )
    return details


def deviance_moments(means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of a count's deviance. Only for many counts are they χ²'s 1 and 2."""
    grid, *moments = _moments()
    with np.errstate(all="ignore"):
        first, second = (np.interp(np.log(np.fmax(means, 1e-300)), grid, each) for each in moments)
    large = np.fmax(means, _LARGEST_SUMMED)
    is_large = means > _LARGEST_SUMMED
    return np.where(is_large, 1 + 1 / (6 * large), first), np.where(
        is_large, 2 + 2 / (3 * large), second
    )


@functools.cache
def _moments() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    from scipy.special import gammaln, xlogy

    means, counts = (
        np.geomspace(1e-6, _LARGEST_SUMMED, 400),
        np.arange(3 * _LARGEST_SUMMED)[:, None],
    )
    chances = np.exp(xlogy(counts, means) - means - gammaln(counts + 1))
    deviances = 2 * (xlogy(counts, counts / means) - counts + means)
    first = np.sum(chances * deviances, axis=0)
    return np.log(means), first, np.sum(chances * (deviances - first) ** 2, axis=0)
