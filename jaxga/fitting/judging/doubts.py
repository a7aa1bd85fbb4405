"""What casts doubt on a fit beside the look of its residuals: χ², rival minima, open ranges."""

from collections.abc import Collection

import numpy as np

from jaxga.fitting.jobs import Group
from jaxga.fitting.judging.recording import canonical_order
from jaxga.fitting.noise import deviance_moments
from jaxga.fitting.outcome import Fit
from jaxga.fitting.search.finish import Solution
from jaxga.fitting.search.runner import Found

# How much more than a mean the estimate of each penalty varies, on normal noise.
_INEFFICIENCY = {"squared": 1.0, "robust": 1 / 0.95, "absolute": np.pi / 2}
_UNLIKELY, _IMPOSSIBLE = 1e-3, 1e-6
# Beyond this χ² for each degree of freedom, the stated errors are less than half the true ones.
_FAR_TOO_LARGE = 4.0
# A rival is worse by less than this χ², which is 95%, and this many standard errors away.
_RIVAL_GAP, _RIVAL_DISTANCE = 3.84, 3.0
_SAME = 1e-3


def known_variance(outcome: Fit) -> float | None:
    """Of one weighted residual, as far as the errors of the parameters go."""
    if not outcome.setup.knows_noise:
        return None
    if outcome.setup.loss.penalty not in _INEFFICIENCY:
        raise TypeError("a loss of your own estimates the noise itself; pass weights=1 / sigma")
    return _INEFFICIENCY[outcome.setup.loss.penalty]


def judge_by_known_noise(outcome: Fit, solved: list[tuple[Group, Solution]]) -> None:
    """Give each fit the probability of its χ², and act on one that cannot be chance."""
    if not outcome.setup.knows_noise:
        return
    from scipy.special import gammaincc

    is_counted = outcome.setup.loss.kind == "poisson"
    mean, variance = np.full((2, len(outcome)), np.nan)
    for group, solution in solved:
        is_used, count = group.whole.curve.weights > 0, group.whole.observations
        moments = count, 2 * count
        if is_counted:
            moments = (
                np.sum(m, axis=1, where=is_used) for m in deviance_moments(solution.predicted)
            )  # type: ignore[assignment]
        mean[group.indices], variance[group.indices] = moments
    with np.errstate(all="ignore"):
        total = np.nansum(outcome.observations) if outcome.shared else outcome.observations
        mean, variance = (each * outcome.freedom / total for each in (mean, variance))
        probability = gammaincc(mean**2 / variance, outcome.rss * mean / variance)
        ratios = outcome.rss / mean
    outcome.probability[:] = probability
    if outcome.setup.loss.penalty != "squared":  # which was asked to overlook outliers
        return
    stated = "counting alone explains" if is_counted else "sigma says"
    for index in np.flatnonzero(np.minimum(probability, 1 - probability) < _UNLIKELY).tolist():
        ratio, details = ratios[index], outcome.details[index]
        text = f"the points lie {ratio**0.5:.2g} times as far from the fit as {stated}"
        if ratio > _FAR_TOO_LARGE and probability[index] < _IMPOSSIBLE and not outcome.fault[index]:
            outcome.fault[index] = f"poor fit: {text}; the model is wrong, or the noise is larger"
            outcome.is_poor[index] = True
        elif not outcome.fault[index]:
            size = "small" if ratio > 1 else "large"
            outcome.details[index] = details.noting(
                f"{text}, so the standard errors may be too {size}"
            )


def note_rivals(outcome: Fit, group: Group, found: Found, declared: Collection[str]) -> None:
    """Another minimum that fits about as well. The same terms in another order are none."""
    with np.errstate(all="ignore"):
        gaps = (found.rival_costs - found.solution.cost[:, None]) / outcome.rise[
            group.indices, None
        ]
    for row in np.flatnonzero((gaps < _RIVAL_GAP).any(axis=1)).tolist():
        index, others = group.indices[row], found.rival_values[row]
        others = np.take_along_axis(others, canonical_order(outcome, others, declared), axis=1)
        values, errors = outcome.values[index], outcome.errors[index]
        for gap, other in zip(gaps[row], others, strict=True):
            reach = _RIVAL_DISTANCE * errors + 1e-5 * np.abs(values)
            is_apart = (np.abs(other - values) > reach) & (errors > 0)
            is_twin = abs(gap) < _SAME and (
                _is_relabelled(values, other, reach) or not outcome.identifiable[index].all()
            )
            if gap < _RIVAL_GAP and is_apart.any() and not is_twin:
                names = np.array(outcome.names)[is_apart][:4]
                listed = ", ".join(
                    f"{n} = {v:.4g}" for n, v in zip(names, other[is_apart], strict=False)
                )
                how = (
                    "just as well"
                    if gap < _SAME
                    else f"about as well (its chi2 is {gap:.2g} higher)"
                )
                noted = outcome.details[index].noting(f"another minimum fits {how}, at {listed}")
                outcome.details[index] = noted.knowing(rival=other.tolist(), rival_gap=float(gap))
                break


def _is_relabelled(values: np.ndarray, other: np.ndarray, reach: np.ndarray) -> bool:
    """Whether each value has a partner, but for its sign, or for half turns of a phase."""
    offsets = np.array([other - values[:, None], other + values[:, None]])
    turned = [np.abs(offsets - half * np.round(offsets / half)) for half in (np.pi, 180)]
    slack = reach[:, None] / _RIVAL_DISTANCE / 50 + 1e-6 * np.abs(values[:, None])
    return bool((np.minimum(*turned) <= slack).any(axis=(0, 2)).all())


def note_open_ranges(outcome: Fit, is_open: np.ndarray) -> None:
    """`is_open` marks the parameters that had neither a closed range nor a guess."""
    if not (names := np.array(outcome.names)[np.atleast_2d(is_open).any(axis=0)].tolist()):
        return
    remark = (
        f"{', '.join(names)}: no range was given, so the search went widely on the data's scale"
    )
    noted = {id(each): each for each in outcome.details}
    noted = {key: each.noting(remark) for key, each in noted.items()}
    outcome.details[:] = [noted[id(each)] for each in outcome.details]


def object_to_runaways(outcome: Fit, is_open: np.ndarray) -> None:
    """One at the far end of an open range has no optimum; `is_open` marks low and high ends."""
    is_low = outcome.values <= outcome.limits[:, 0]
    is_lost = outcome.at_bound & np.where(is_low, *is_open) & (outcome.values != 0)
    for index in np.flatnonzero(is_lost.any(axis=1) & outcome.success).tolist():
        names = ", ".join(np.array(outcome.names)[is_lost[index]])
        outcome.is_poor[index] = True
        outcome.fault[index] = (
            f"poor fit: {names} ran to the end of a very wide search; give a range or a guess"
        )
