"""Searches that are aimed at a feature which a fit has missed.

A narrow peak falls between the points that the search sees of a long curve, and the valley of a
tone's frequency is narrower still. The residuals show where to look. So the search gets points
that crowd around the feature, and each parameter in turn is held at the value that would put a term
there, if it were that term's place or frequency.
"""

from collections.abc import Sequence

import numpy as np

from jaxga._core.arrays import one_row
from jaxga.backend.executor import reader
from jaxga.fitting.jobs import Job
from jaxga.fitting.judging.features import Feature, left_in
from jaxga.fitting.judging.verdict import Compared

_MOST_TRIALS = 32
_TURN = 2 * np.pi


def trials(
    whole: Job, unit: np.ndarray, missed: list[Feature], known: list[Feature], points: int
) -> Job:
    """Stacked jobs for one curve, each with `points` of its rows; the first holds nothing new.

    `whole` has a leading axis of 1, and `known` features must stay in sight too.
    """
    job = one_row(whole)
    is_open = (job.box.high > job.box.low) & ~job.held
    guesses = [
        (place, value)
        for value in _values_for(missed, job.curve.x)
        for place in np.flatnonzero(is_open & (job.box.low <= value) & (value <= job.box.high))
    ][:_MOST_TRIALS]
    if len(job.curve.y) > points:
        rows = _rows_around([*missed, *known], int(np.sum(job.curve.weights > 0)), points)
        whole = whole.subset(rows[None])
    jobs = reader(whole._replace(start=unit[None]))(np.zeros(1 + len(guesses), int))
    for row, (place, value) in enumerate(guesses, 1):
        with np.errstate(all="ignore"):
            jobs.start[row, place] = job.box.to_unit(np.full(len(unit), value), np)[place]
        jobs.held[row, place] = True
    return jobs


def in_the_data(compared: Compared, most: int) -> list[Feature]:
    """The narrow bumps of one curve itself, whether or not its fit has them."""
    is_used = compared.weights[0] > 0
    values = compared.measured[0, is_used]
    blocks = np.array_split(np.arange(len(values)), 32)
    levels = [np.median(values[each].real) + 1j * np.median(values[each].imag) for each in blocks]
    level = np.interp(np.arange(len(values)), [each.mean() for each in blocks], levels)
    rest = np.zeros_like(compared.measured)
    rest[0, is_used] = values - (level if np.iscomplexobj(values) else level.real)
    found: list[Feature] = []
    for _ in range(most):
        bumps = left_in(compared._replace(residuals=rest)).get(0, [])
        if not bumps or bumps[0].frequency:
            break
        found.append(bump := bumps[0])
        rest[0, max(bump.place - 2 * bump.width, 0) : bump.place + 2 * bump.width + 1] = 0
    return found


def _values_for(features: Sequence[Feature], x: np.ndarray) -> list[float]:
    """What a place or a frequency might be called in a model, the likeliest first."""
    steps = np.diff(np.abs(x) if np.iscomplexobj(x) else x, axis=0)
    rate = 1 / np.median(steps[steps > 0]) if (steps > 0).any() else 0.0
    likely, others = [], []
    for each in features:
        if not (f := each.frequency):
            likely.append(each.x)
            continue
        likely += [f, _TURN * f, 1 / f]
        others += [f / 2, _TURN * f / 2, 2 / f, 1 / (_TURN * f), rate - f, rate + f]
        others += [scale * f for scale in (1e-3, 1e3, 1e-6, 1e6, 60)]
    return likely + others


def _rows_around(features: Sequence[Feature], count: int, points: int) -> np.ndarray:
    """Half of them anywhere, and half ever further apart with their distance from a feature."""
    if count <= points:
        return np.arange(points)
    places, density = np.arange(count), np.full(count, 1 / count)
    for each in features:
        near = 1 / (np.abs(places - each.place) + each.width)
        density += near / near.sum() / len(features)
    # Drawn without replacement, by the race of Efraimidis and Spirakis (2006).
    arrivals = np.random.default_rng(0).exponential(size=count) / density
    return np.sort(np.argpartition(arrivals, points)[:points])
