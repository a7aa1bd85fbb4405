"""Where to search for a parameter that has no range.

A model means the same in any units, so its values show each parameter's dimension: if x is
doubled, a time constant must double too. Probes at ordinary numbers find those powers, and also
which parameters are places along x, phases, frequencies, or mere factors. Each curve's own x and y
then give the sizes to try.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxga.fitting.curves import Curve

_TRIALS, _STEP = 4, 1e-4
_TURN = 2 * np.pi
# How far beyond the likely sizes the search sometimes samples, and how far a descent may go.
_POSSIBLE, _FURTHEST, _FURTHEST_FACTOR = 1e3, 1e9, 1e20

# The model's values at (trials, points, predictors) and (trials, parameters), as real numbers.
Probe = Callable[[np.ndarray, np.ndarray], np.ndarray]


class ParameterRoles(NamedTuple):
    """What each parameter is. Those with two axes have a row for each predictor.

    Attributes:
        of_x: The power of x in its dimension; NaN if the model has units of its own.
        of_y: That of y.
        is_place: It moves with a shift of x.
        is_linear: The model is linear in all of these together.
        is_even: Its sign does not matter.
        phase: After how much it repeats itself, or 0.
        cycles: For a frequency its value at one cycle for each unit of x; negated for a period.
    """

    of_x: np.ndarray
    of_y: np.ndarray
    is_place: np.ndarray
    is_linear: np.ndarray
    is_even: np.ndarray
    phase: np.ndarray
    cycles: np.ndarray

    @classmethod
    def unknown(cls, predictors: int, size: int) -> "ParameterRoles":
        no, zeros = np.zeros(size, bool), np.zeros(size)
        powers = np.full((predictors, size), np.nan)
        return cls(powers, zeros, powers > 0, no, no.copy(), zeros.copy(), zeros.copy())


def roles_of(
    probe: Probe, x: np.ndarray, pinned: np.ndarray, may_be_linear: np.ndarray
) -> ParameterRoles:
    """`x` is (points, predictors), and `pinned` is NaN except for whole numbers and ties."""
    size, spans = len(pinned), np.ptp(x, axis=0)
    roles = ParameterRoles.unknown(x.shape[1], size)
    measured, x = x, 0.5 + (x - x.min(axis=0)) / np.where(spans > 0, spans, 1)
    points = np.random.default_rng(0).uniform(0.6, 1.4, (8 * _TRIALS, size))
    points, free = np.where(np.isnan(pinned), points, pinned), np.flatnonzero(np.isnan(pinned))

    def at(values: np.ndarray, where: np.ndarray | None = None) -> np.ndarray:
        where = x if where is None else where
        return probe(np.broadcast_to(where, (len(values), *where.shape)), values)

    def changed(place: Any, change: Callable[..., np.ndarray]) -> np.ndarray:
        return np.where(np.arange(size) == place, change(points), points)

    def is_same(one: np.ndarray, other: np.ndarray) -> bool:
        return bool(np.abs(one - other).max() <= 1e-7 * np.abs(other).max())

    # A model with units of its own, such as Boltzmann's constant, may work only at the true x.
    for where, count in ((x, _TRIALS), (x, len(points)), (measured, len(points))):
        sizes = np.abs(here := at(points[:count], x := where)).max(axis=1)
        if (is_defined := (sizes > 1e-100) & (sizes < 1e100)).sum() >= _TRIALS:
            break
    points, here = points[: len(here)][is_defined][:_TRIALS], here[is_defined][:_TRIALS]
    if len(points) < 2:
        return roles
    slopes = np.zeros((size, *here.shape))
    for place in free:
        up, down = (at(changed(place, lambda p, step=step: p + step)) for step in (_STEP, -_STEP))
        slopes[place] = np.nan_to_num(up - down) / (2 * _STEP)
        roles.is_even[place] = is_same(at(changed(place, np.negative)), here)
    moves = np.random.default_rng(1).uniform(-3, 3, points.shape)
    for place in free[may_be_linear[free]]:
        roles.is_linear[place] = True
        move = moves * roles.is_linear
        foreseen = here + np.einsum("tp,ptn->tn", move, slopes)
        roles.is_linear[place] = is_same(at(points + move), foreseen) and slopes[place].any()

    by_ratio = slopes * points.T[..., None]
    roles.of_y[:] = np.nan_to_num(_mixture(by_ratio, here, roles.is_linear, slopes))
    for row, step in enumerate(_STEP * np.diag(_or_one(np.ptp(x, axis=0)))):
        along = np.nan_to_num(at(points, x + step) - at(points, x - step)) / (2 * step[row])
        ratios = np.tile(x[:, row], here.shape[1] // len(x))
        roles.of_x[row] = _mixture(by_ratio, -along * ratios, roles.is_linear, slopes)
        roles.is_place[row] = _mixture(slopes, -along, roles.is_linear, slopes) > 0.9
    roles.is_place[:, roles.is_linear] = False

    # At whole numbers of x, a wave cannot be told from one that is a cycle faster.
    whole, points = np.round(7 * x), np.where(roles.is_place.any(axis=0), 1, points)
    there = at(points, whole)
    for place, turn in itertools.product(free[~roles.is_linear[free]], (360, _TURN, 1)):
        if not slopes[place].any():
            continue
        if is_same(at(changed(place, lambda p, turn=turn: p + turn), whole), there):
            if abs(np.nan_to_num(roles.of_x[0, place])) < 0.1:
                roles.phase[place] = turn
            elif roles.of_x[0, place] < -0.9:
                roles.cycles[place] = turn
        elif is_same(at(changed(place, lambda p, turn=turn: 1 / (1 / p + turn)), whole), there):
            roles.cycles[place] = -1 / turn
    return roles


def _mixture(
    columns: np.ndarray, wanted: np.ndarray, is_linear: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """How much of each column makes up `wanted` in all trials; NaN if they cannot.

    Failing that, the linear parameters may make up the rest, as the factor of a power must.
    """
    for has_help in (False, True):
        table = np.concatenate([columns * ~(is_linear & has_help)[:, None, None], wanted[None]])
        for trial in range(len(wanted) * has_help):
            own = slopes[is_linear, trial]
            table[:, trial] -= table[:, trial] @ np.linalg.pinv(own, rcond=1e-9) @ own
        matrix, rest = table[:-1].reshape(len(columns), -1).T, table[-1].ravel()
        size = np.linalg.norm(wanted)
        ridge = 1e-6 * size * np.eye(len(columns))
        found = np.linalg.lstsq(np.vstack([matrix, ridge]), np.r_[rest, 0 * ridge[0]])[0]
        if np.linalg.norm(matrix @ found - rest) <= 1e-3 * size:
            return found.round(2)
    return np.full(len(columns), np.nan)


class Reach(NamedTuple):
    """(curves, parameters) of values; the first three have a leading axis of low and high."""

    whole: np.ndarray
    possible: np.ndarray
    likely: np.ndarray
    knee: np.ndarray
    centre: np.ndarray


def reach_of(roles: ParameterRoles | None, stack: Curve, guess: np.ndarray) -> Reach:
    """For curves of one length. `guess` may be NaN, and alone sets the sizes without a `roles`."""
    x, sizes = np.atleast_3d(stack.x.real if stack.x.real.any() else stack.x.imag), np.abs(stack.y)
    first, last, gaps = x.min(axis=1), x.max(axis=1), np.diff(np.sort(x, axis=1), axis=1)
    furthest = _or_one(np.maximum(-first, last))
    span = np.where(last > first, last - first, furthest)
    step = np.minimum(
        np.where(gaps > 1e-9 * span[:, None], gaps, np.inf).min(1, initial=np.inf), span
    )
    of_y = [np.quantile(sizes, 0.1, axis=1)[:, None], _or_one(sizes.max(axis=1))[:, None]]
    of_y[0] = np.where(of_y[0] > 0, of_y[0], of_y[1] / 100)
    is_guessed, known = (
        np.isfinite(guess) & (guess != 0),
        roles or ParameterRoles.unknown(x.shape[2], guess.shape[1]),
    )

    def sizes_between(least: np.ndarray, most: np.ndarray) -> np.ndarray:
        ends = np.log([least, most])[..., None]
        unknown = np.stack([-np.abs(ends).max(axis=0), np.abs(ends).max(axis=0)])
        logarithms = np.where(np.isnan(known.of_x), unknown, np.sort(ends * known.of_x, axis=0))
        return np.exp(
            np.clip(logarithms.sum(axis=2) + np.sort(np.log(of_y) * known.of_y, axis=0), -300, 300)
        )

    small, large = sizes_between(step, furthest)
    is_plain = (known.of_x == 0).all(axis=0) & (known.of_y == 0)
    small, large = small / 3, large * np.where(is_plain, 10, 3)
    small = np.where(known.is_linear, 3 * sizes_between(furthest, furthest)[0], small)
    if roles is None:
        small, large = np.where(is_guessed, np.inf, 0.1), np.where(is_guessed, 0, 10)
    small = np.where(is_guessed, np.minimum(small, np.abs(guess) / (3 if roles else 30)), small)
    large = np.where(is_guessed, np.maximum(large, np.abs(guess) * (3 if roles else 30)), large)
    centre, signs = np.zeros(guess.shape), np.array([-1.0, 1.0])[:, None, None]
    likely = np.where(guess < 0, [-large, centre], [np.where(guess == 0, -large, 0), large])
    far = np.where(known.is_linear, _FURTHEST_FACTOR, _FURTHEST)
    reach = Reach(signs * large * far, signs * large * _POSSIBLE, likely, small, centre)

    for row, place in zip(*np.nonzero(known.is_place), strict=True):
        middle, half = (first + last)[:, row] / 2, span[:, row] / 2
        reach.centre[:, place], reach.knee[:, place] = middle, 2 * half
        for ends, times in zip(reach[:3], (1e6, 10, 1.1), strict=True):
            ends[..., place] = middle + signs[:, 0] * half * times
    for place in np.flatnonzero(known.phase):
        reach.knee[:, place], middle = 10 * known.phase[place], np.nan_to_num(guess[:, place])
        for ends, turns in zip(reach[:3], (4, 0.5, 0.5), strict=True):
            ends[..., place] = middle + signs[:, 0] * turns * known.phase[place]
    usual_step = np.array(
        [np.median(each[each > 0]) if each.any() else 1 for each in gaps[..., 0]]
        if known.cycles.any()
        else 1
    )
    is_even = np.isclose(usual_step, step[:, 0], rtol=0.02, atol=0)
    for place in np.flatnonzero(known.cycles):  # no faster than Nyquist's limit, unless guessed so
        cycles, size = known.cycles[place], np.abs(guess[:, place])
        if cycles > 0:
            top = np.fmax(cycles / usual_step / 2, 1.2 * size)
            reach.likely[1, :, place], reach.knee[:, place] = top, cycles / span[:, 0]
            reach.whole[1, :, place] = np.where(is_even, top, reach.whole[1, :, place])
            reach.whole[0, :, place] = np.where(guess[:, place] < 0, -top, 0)
        else:
            least = np.fmin(-2 * cycles * usual_step, size / 1.2)
            reach.whole[0, :, place] = np.where(is_even, least, least / 100)
    reach.whole[0] = np.where(
        known.is_even & ~(guess < 0), np.maximum(reach.whole[0], 0), reach.whole[0]
    )
    reach.whole[:] = np.fmin(reach.whole[0], guess), np.fmax(reach.whole[1], guess)
    return reach


def _or_one(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, 1)
