"""From curves to the padded arrays that compiled code takes, a whole batch at a time."""

import collections
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.backend.executor import reader
from jaxga.fitting.curves import Curve, Details, thinned_rows
from jaxga.fitting.losses import Loss
from jaxga.fitting.model import Model
from jaxga.problem.space import Space

# A range of one sign that spans this ratio is treated as logarithmic, declared so or not.
_WIDE_RATIO = 4.0

# The search sees at most this many points of a curve; the finish sees all.
SEARCH_POINTS = 512


class Box(NamedTuple):
    """Arrays with one entry for each parameter. The kinds of scale are data, not code.

    A parameter is `origin + width * u`, its exponential times `log_sign`, or `knee` times its
    hyperbolic sine, which is logarithmic on both sides of zero.
    """

    low: Any
    high: Any
    origin: Any
    width: Any
    log_sign: Any
    knee: Any

    @classmethod
    def between(cls, space: Space, low: np.ndarray, high: np.ndarray, knee: np.ndarray) -> "Box":
        near, far = np.minimum(abs(low), abs(high)), np.maximum(abs(low), abs(high))
        is_wide = (np.sign(low) == np.sign(high)) & (far >= _WIDE_RATIO * near) & (near > 0)
        is_log = (space.logarithmic | is_wide) & ~space.discrete & (low < high)
        scales = cls(
            low,
            high,
            None,
            None,
            np.where(is_log, np.sign(low), 0.0),
            np.where(is_log | (low == high), 0, knee),
        )
        origin, end = scales.to_axis(low, np), scales.to_axis(high, np)
        return scales._replace(origin=origin, width=end - origin + space.discrete)

    def to_axis(self, values: Any, xp: Any) -> Any:
        is_log, is_bent = self.log_sign != 0, self.knee > 0
        logarithm = xp.log(xp.abs(xp.where(is_log, values, 1)))
        return xp.where(
            is_log,
            logarithm,
            xp.where(is_bent, xp.arcsinh(values / xp.where(is_bent, self.knee, 1)), values),
        )

    def to_unit(self, values: Any, xp: Any = jnp) -> Any:
        offset = self.to_axis(xp.clip(values, self.low, self.high), xp) - self.origin
        return xp.clip(offset / xp.where(self.width != 0, self.width, 1), 0, 1)

    def to_values(self, unit: Array, space: Space) -> Array:
        axis = self.origin + unit * self.width
        if space.discrete.any():
            axis = jnp.where(space.discrete, jnp.minimum(jnp.floor(axis), self.high), axis)
        is_curved = (self.log_sign != 0) | (self.knee > 0)
        grown = jnp.exp(jnp.where(is_curved, axis, 0)) * (self.log_sign + self.knee / 2)
        shrunk = jnp.exp(jnp.where(self.knee > 0, -axis, 0)) * (self.knee / 2)
        return jnp.where(is_curved, grown - shrunk, axis)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """Of each value by its unit coordinate."""
        bent = np.where(self.knee > 0, np.hypot(values, self.knee), 1)
        return self.width * np.where(self.log_sign != 0, values, bent)

    def movable(self, space: Space) -> Any:
        return (self.high > self.low) & ~space.discrete


class Conditions(NamedTuple):
    """A number of each curve's own for the model, and one for the loss; see their `varied`."""

    model: Any
    loss: Any

    @classmethod
    def of(cls, model: Any, loss: Loss, details: Sequence[Details]) -> "Conditions":
        name = model.varied if isinstance(model, Model) else ""
        wanted = (name, getattr(model, name, 0.0)), (loss.varied, 0.0)
        return cls(
            *(np.array([d.facts.get(n) or usual for d in details], float) for n, usual in wanted)
        )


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

    curve: Curve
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
    """The rows to fit of each curve, in order of x; their numbers; and how many were left out."""

    curves: list[Curve]
    rows: list[np.ndarray]
    missing: np.ndarray
    unusable: np.ndarray


def usable_parts(given: Sequence[Curve], model: Any, loss: Loss) -> Usable:
    """Curves of one length are sorted together, since a batch may hold thousands."""
    counts = np.zeros((2, len(given)), int)
    parts = Usable(list(given), [np.arange(0)] * len(given), *counts)
    by_length = collections.defaultdict(list)
    for index, curve in enumerate(given):
        by_length[len(curve.y)].append(index)
    for length, indices in by_length.items():
        flat = Curve(*map(np.concatenate, zip(*(given[index] for index in indices), strict=True)))
        is_present = flat.present
        is_usable = is_present & loss.can_use(flat.y)
        if isinstance(model, Model):
            is_usable &= model.can_use(flat, loss)
        first = flat.x if flat.x.ndim == 1 else flat.x[:, 0]
        along = np.abs(first) if np.iscomplexobj(first) else first
        keys = (flat.weights, flat.y.imag, flat.y.real, along, ~is_usable)
        order = np.lexsort([key.reshape(len(indices), length) for key in keys])
        x, y, weights = flat.subset(order + length * np.arange(len(indices))[:, None])
        present, usable = (m.reshape(len(indices), length).sum(1) for m in (is_present, is_usable))
        parts.missing[indices], parts.unusable[indices] = length - present, present - usable
        for row, (index, count) in enumerate(zip(indices, usable.tolist(), strict=True)):
            parts.curves[index] = Curve(x[row, :count], y[row, :count], weights[row, :count])
            parts.rows[index] = order[row, :count]
    return parts


def padded_length(points: int) -> int:
    """Lengths are rounded up, so that similar curves share one compiled program."""
    if points > SEARCH_POINTS:
        return 1 << (points - 1).bit_length()
    step = 8 if points <= 48 else 32 if points <= 128 else 128
    return -(-points // step) * step


def stacked(curves: Sequence[Curve]) -> Curve:
    """With a leading axis, and padded to one length by repeats of the last point of weight 0.

    A repeated point is a real one, so a model can only fail there if it fails anyway.
    """
    lengths = np.array([len(curve.y) for curve in curves])
    places = np.arange(padded_length(int(lengths.max())))
    rows = (np.cumsum(lengths) - lengths)[:, None] + np.minimum(places, lengths[:, None] - 1)
    padded = Curve(*map(np.concatenate, zip(*curves, strict=True))).subset(rows)
    return padded._replace(weights=np.where(places < lengths[:, None], padded.weights, 0))


class Bounds:
    """Every curve's box and first guess.

    Attributes:
        faults: For each curve, why it cannot be fitted, or "".
    """

    def __init__(
        self,
        model: Any,
        space: Space,
        declared: Any,
        curves: Sequence[Curve],
        conditions: Conditions,
        is_shared: np.ndarray,
        *,
        guesses: bool,
    ) -> None:
        self._space, self.conditions = space, conditions
        self._drawn_slots = [
            (slot.name, slot.columns)
            for slot in (space.slots if isinstance(model, Model) else ())
            if slot.name not in (declared or {})
        ]
        self._model_at = functools.cache(getattr(model, "at", type))
        count = len(curves)
        low, high = np.tile(space.low, (count, 1)), np.tile(space.high, (count, 1))
        knee, starts = np.zeros(low.shape), np.full(low.shape, np.nan)
        self.faults = np.array(["" if len(c.y) else "no usable points" for c in curves], object)
        with np.errstate(all="ignore"):
            for index in (
                np.flatnonzero(self.faults == "").tolist() if isinstance(model, Model) else ()
            ):
                try:
                    self._draw(curves[index], index, low[index], high[index], knee[index])
                except ValueError as error:
                    self.faults[index] = str(error)
        is_sound = np.isfinite(low) & np.isfinite(high) & (low <= high)
        is_sound = np.all(is_sound & ((low > 0) | ~space.logarithmic), axis=1)
        no_bounds = f"no bounds for {type(model).__name__} can be drawn from these data"
        self.faults[~is_sound & (self.faults == "")] = no_bounds
        low[~is_sound], high[~is_sound] = space.low, space.high
        if (is_fine := self.faults == "").any():  # shared parameters need one scale for all
            for limits, widest in ((low, np.min), (high, np.max), (knee, np.min)):
                limits[:, is_shared] = widest(limits[is_fine][:, is_shared], axis=0)
        self.box = Box.between(space, low, high, knee)

        for index, free in enumerate(np.sum((high > low) & ~is_shared, axis=1).tolist()):
            curve = curves[index]
            if not self.faults[index] and curve.observations < free:
                self.faults[index] = (
                    f"{len(curve.y)} usable point(s) cannot determine {free} parameters"
                )
            if guesses and not self.faults[index] and isinstance(model, Model):
                self._guess(curve, index, starts)
        self.starts = self.box.to_unit(starts, np)

    def _model(self, index: int) -> Any:
        return self._model_at(float(self.conditions.model[index]))

    def _draw(
        self, curve: Curve, index: int, low: np.ndarray, high: np.ndarray, knee: np.ndarray
    ) -> None:
        drawn = self._model(index).bounds(curve)
        for name, at in self._drawn_slots:
            if name in drawn:
                low[at], high[at], knee[at] = (*drawn[name], 0)[:3]

    def _guess(self, curve: Curve, index: int, guesses: np.ndarray) -> None:
        try:
            if (guess := self._model(index).guess(curve)) is not None:
                guesses[index] = self._space.pack(guess)
        except ValueError as error:
            self.faults[index] = str(error)


class Group(NamedTuple):
    """Curves that share a program: their places in the batch, and their jobs."""

    indices: np.ndarray
    whole: Job
    thinned: Job


def groups(
    curves: Sequence[Curve],
    bounds: Bounds,
    key: Any,
    effort: float,
    views: Sequence[View] | None = None,
) -> Iterator[Group]:
    by_length = collections.defaultdict(list)
    for index in np.flatnonzero(bounds.faults == "").tolist():
        points, seen = len(curves[index].y), views and len(views[index].x)
        by_length[points > SEARCH_POINTS and padded_length(points), seen].append(index)
    for (is_long, _), listed in by_length.items():
        indices, members = np.array(listed), [curves[index] for index in listed]
        box, conditions, starts = reader((bounds.box, bounds.conditions, bounds.starts))(indices)
        same = np.full(len(listed), key), np.full(len(listed), effort)
        whole = Job(stacked(members), box, conditions, starts, np.zeros(starts.shape, bool), *same)
        if views:
            x, rows = zip(*(views[index] for index in listed), strict=True)
            places = np.arange(whole.curve.y.shape[1])
            padded = [each.take(places, mode="clip") for each in rows]
            whole = whole._replace(view=View(np.stack(x), np.stack(padded)))
        seen_rows = [thinned_rows(len(each.y), SEARCH_POINTS) for each in members if is_long]
        yield Group(indices, whole, whole.subset(np.stack(seen_rows)) if is_long else whole)
