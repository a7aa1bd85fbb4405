"""From curves to the padded arrays that compiled code takes, a whole batch at a time."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxga.backend.executor import reader
from jaxga.fitting.curves import NOTHING, Curve, Curves, Details, thinned_rows
from jaxga.fitting.losses import Loss
from jaxga.fitting.model import Model
from jaxga.problem.space import Space

# A range of one sign that spans this ratio is treated as logarithmic, declared so or not.
_WIDE_RATIO = 4.0

# The search sees at most this many points of a curve; the finish sees all.
SEARCH_POINTS = 512
_ON_BOUND = 1e-9


class Box(NamedTuple):
    """Arrays with one entry for each parameter. The kinds of scale are data, not code.

    A parameter is `origin + width * u`, its exponential times `log_sign`, or `centre` plus `knee`
    times its hyperbolic sine, which is logarithmic on both sides of the centre.

    Attributes:
        focus: None, or where ranges are open the likely and the possible part of each; see `Focus`.
    """

    low: Any
    high: Any
    origin: Any
    width: Any
    log_sign: Any
    knee: Any
    centre: Any
    focus: Any = None

    @classmethod
    def between(cls, space: Space, limits: np.ndarray) -> "Box":
        """`limits` is (curves, 4, parameters): low, high, knee and centre."""
        low, high, knee, centre = np.ascontiguousarray(limits.swapaxes(0, 1))
        near, far = np.minimum(abs(low), abs(high)), np.maximum(abs(low), abs(high))
        is_wide = (np.sign(low) == np.sign(high)) & (far >= _WIDE_RATIO * near) & (near > 0)
        is_log = (space.logarithmic | is_wide) & ~space.discrete & (low < high) & (centre == 0)
        scales = cls(
            low,
            high,
            None,
            None,
            np.where(is_log, np.sign(low), 0.0),
            np.where(is_log | (low == high), 0, knee),
            centre,
        )
        origin, end = scales.to_axis(low, np), scales.to_axis(high, np)
        return scales._replace(origin=origin, width=end - origin + space.discrete)

    def on_bound(self, space: Space, unit: np.ndarray) -> np.ndarray:
        """Which of the parameters that could move are at an end of their range."""
        return self.movable(space) & (np.minimum(unit, 1 - unit) <= _ON_BOUND)

    def to_axis(self, values: Any, xp: Any) -> Any:
        is_log, is_bent = self.log_sign != 0, self.knee > 0
        logarithm = xp.log(xp.abs(xp.where(is_log, values, 1)))
        bent = xp.arcsinh((values - self.centre) / xp.where(is_bent, self.knee, 1))
        return xp.where(is_log, logarithm, xp.where(is_bent, bent, values))

    def to_unit(self, values: Any, xp: Any = jnp) -> Any:
        offset = self.to_axis(xp.clip(values, self.low, self.high), xp) - self.origin
        return xp.clip(offset / xp.where(self.width != 0, self.width, 1), 0, 1)

    def to_values(self, unit: Any, space: Space, xp: Any = jnp) -> Any:
        axis = self.origin + unit * self.width
        if space.discrete.any():
            axis = xp.where(space.discrete, xp.minimum(xp.floor(axis), self.high), axis)
        is_curved = (self.log_sign != 0) | (self.knee > 0)
        grown = xp.exp(xp.where(is_curved, axis, 0)) * (self.log_sign + self.knee / 2)
        shrunk = xp.exp(xp.where(self.knee > 0, -axis, 0)) * (self.knee / 2)
        return xp.where(is_curved, grown - shrunk + self.centre, axis)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """Of each value by its unit coordinate."""
        bent = np.where(self.knee > 0, np.hypot(values - self.centre, self.knee), 1)
        return self.width * np.where(self.log_sign != 0, values, bent)

    def movable(self, space: Space) -> Any:
        return (self.high > self.low) & ~space.discrete

    @property
    def limits(self) -> np.ndarray:
        return np.stack([self.low, self.high, self.knee, self.centre], axis=1)

    @property
    def likely_width(self) -> Any:
        """The share of each axis within which the answer was expected."""
        return 1 if self.focus is None else self.focus.likely_high - self.focus.likely_low


class Focus(NamedTuple):
    """Places on the unit axes. An open range is far wider than what the search need sample."""

    likely_low: Any
    likely_high: Any
    possible_low: Any
    possible_high: Any


class Conditions(NamedTuple):
    """A number of each curve's own for the model, and one for the loss; see their `varied`."""

    model: Any
    loss: Any

    @classmethod
    def of(cls, model: Any, loss: Loss, details: Sequence[Details]) -> "Conditions":
        name = model.varied if isinstance(model, Model) else ""
        found = cls(np.full(len(details), getattr(model, name, 0.0), float), np.zeros(len(details)))
        for index in (index for index, each in enumerate(details) if each is not NOTHING):
            for column, fact in zip(found, (name, loss.varied), strict=True):
                column[index] = details[index].facts.get(fact) or column[index]
        return found


class View(NamedTuple):
    """The very x that the user gave, and which of its rows each point of a `Curve` is."""

    x: Any
    rows: Any


class Job(NamedTuple):
    """One curve's inputs.

    Attributes:
        start: A point in the unit cube to try first, or NaN.
        held: Which parameters stay at the start.
        view: For a model that does not work point by point; otherwise it gets the curve's x.
    """

    curve: Any
    box: Box
    conditions: Conditions
    start: Any
    held: Any
    key: Any
    effort: Any
    view: View | None = None

    def subset(self, places: np.ndarray) -> "Job":
        """Of stacked jobs, with a row of `places` for each."""
        at = np.arange(len(places))[:, None], places
        view = self.view and self.view._replace(rows=self.view.rows[at])
        return self._replace(curve=Curve(*(column[at] for column in self.curve)), view=view)

    @property
    def observations(self) -> np.ndarray:
        """For stacked jobs; a complex point counts twice."""
        return np.sum(self.curve.weights > 0, axis=1) * (1 + np.iscomplexobj(self.curve.y))


class Usable(NamedTuple):
    """The rows to fit of each curve, in order of x, and how many were left out.

    Attributes:
        rows: For each row of `curves.flat`, its number in the curve as it was given.
    """

    curves: Curves
    rows: np.ndarray
    missing: np.ndarray
    unusable: np.ndarray

    def rows_of(self, index: int) -> np.ndarray:
        return self.rows[self.curves.starts[index] :][: self.curves.lengths[index]]


def usable_parts(given: Iterable[Curve], model: Any, loss: Loss) -> Usable:
    flat = (given := Curves.of(given)).flat
    is_present = flat.present
    is_usable = is_present & loss.can_use(flat.y)
    if isinstance(model, Model):
        is_usable &= model.can_use(flat, loss)
    kept, rows = given.keeping(is_usable), np.flatnonzero(is_usable)
    order = np.arange(len(rows))
    for indices, (x, y, weights) in kept.stacks():
        along = np.atleast_3d(np.abs(x) if np.iscomplexobj(x) else x)
        if not np.all(along[:, 1:, 0] > along[:, :-1, 0]):
            keys = [weights, y.imag, y.real, *np.moveaxis(along, 2, 0)[::-1]]
            order[kept.places(indices, y.shape[1])] = kept.starts[indices, None] + np.lexsort(keys)
    present = given.counts(is_present)
    return Usable(
        Curves(kept.flat.subset(order), kept.lengths),
        rows[order] - np.repeat(given.starts, kept.lengths),
        given.lengths - present,
        present - kept.lengths,
    )


def padded_length(points: int) -> int:
    """Lengths are rounded up, so that similar curves share one compiled program."""
    if points > SEARCH_POINTS:
        return 1 << (points - 1).bit_length()
    step = 8 if points <= 48 else 32 if points <= 128 else 128
    return -(-points // step) * step


class Group(NamedTuple):
    """Curves that share a program: their places in the batch, and their jobs."""

    indices: np.ndarray
    whole: Job
    thinned: Job


def groups(
    usable: Usable, jobs: Job, is_wanted: np.ndarray, seen: Curves | None = None
) -> Iterator[Group]:
    """`jobs` has all but the curves. `seen` is what a model that is not pointwise must get.

    A curve is padded by repeats of its last point, of weight 0. A repeated point is a real one,
    so a model can only fail there if it fails anyway.
    """
    curves, lengths = usable.curves, usable.curves.lengths
    long = {
        each: padded_length(each) for each in np.unique(lengths[lengths > SEARCH_POINTS]).tolist()
    }
    kinds = np.array([long.get(each, 0) for each in lengths.tolist()] if long else 0 * lengths)
    kinds = kinds + 1j * (0 if seen is None else seen.lengths)
    for kind in np.unique(kinds[is_wanted]):
        indices = np.flatnonzero(is_wanted & (kinds == kind))
        places = curves.places(indices, length := padded_length(int(lengths[indices].max())))
        x, y, weights = curves.flat.subset(places)
        weights[np.arange(length) >= lengths[indices, None]] = 0
        whole = jobs if len(indices) == len(lengths) else reader(jobs)(indices)
        whole = whole._replace(curve=Curve(x, y, weights))
        if seen is not None:
            given = seen.flat.x[seen.places(indices, int(kind.imag))]
            whole = whole._replace(view=View(given, usable.rows[places]))
        if kind.real:
            sample = np.stack([thinned_rows(each, SEARCH_POINTS) for each in lengths[indices]])
        yield Group(indices, whole, whole.subset(sample) if kind.real else whole)
