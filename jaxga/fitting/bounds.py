"""Each curve's box and first guess: as declared, as its model draws them, or on its own scale."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxga._core.component import is_foreign
from jaxga.fitting import scales
from jaxga.fitting.curves import Curve, Curves
from jaxga.fitting.jobs import Box, Conditions, Focus
from jaxga.fitting.model import Model
from jaxga.fitting.parameters import Parameters


class Bounds:
    """`faults` says for each curve why it cannot be fitted, or "".

    Attributes:
        is_unranged: The parameters of which neither the user nor the model gave both ends.
        starts: In the unit cube; NaN where there is no guess.
    """

    def __init__(
        self, model: Any, parameters: Parameters, curves: Curves, conditions: Conditions
    ) -> None:
        self._model, self._parameters, self._curves = model, parameters, curves
        self._conditions, count = conditions, len(curves)
        ends = np.vstack([parameters.ends, np.zeros((2, parameters.space.size))])
        self._limits = np.tile(ends, (count, 1, 1))
        self._focus: Any = None
        self._guesses = np.array(np.broadcast_to(parameters.initial, (count, ends.shape[1])))
        self.faults = np.where(curves.lengths > 0, "", "no usable points").astype(object)
        self.is_unranged = np.isinf(parameters.ends).any(axis=0)
        if isinstance(model, Model):
            self._for_each_curve(self._draw)

    def open_widely(self, nature: scales.Nature | None) -> None:
        """Give the unranged parameters ends that are far beyond anything likely."""
        limits, is_open = self._limits, self.is_unranged
        self._focus = focus = limits[:, [0, 1, 0, 1]]
        for indices, stack in self._curves.stacks():
            with np.errstate(all="ignore"):
                reach = scales.reach_of(nature, stack, self._guesses[indices])
            given = limits[indices, :2].swapaxes(0, 1)
            is_far = (given[0] >= reach.likely[1]) | (given[1] <= reach.likely[0])
            # All that is allowed lies outside the likely values, so it is searched from its end.
            edge = np.select([*np.isfinite(given)], [*given])
            size = np.maximum(np.abs(edge), np.ptp(reach.likely, axis=0))
            whole, possible, likely = (
                np.where(is_far, edge + np.array([[[-times]], [[times]]]) * size, ends).clip(*given)
                for ends, times in zip(reach[:3], (1e9, 1e3, 10), strict=True)
            )
            whole = np.where(np.isfinite(given), given, whole)
            found = np.stack([*whole, reach.knee, np.where(is_far, edge, reach.centre)], axis=1)
            limits[indices] = np.where(is_open, found, limits[indices])
            focus[indices] = np.where(is_open, np.stack([*likely, *possible], 1), focus[indices])

    def close(self, is_shared: np.ndarray, *, guesses: bool) -> None:
        """Make `box` and `starts`."""
        space, limits, focus = self._parameters.space, self._limits, self._focus
        low, high = limits[:, 0], limits[:, 1]
        # What the model drew gives way to the user's guess.
        low[:], high[:] = np.fmin(low, self._guesses), np.fmax(high, self._guesses)
        is_sound = np.isfinite(low) & np.isfinite(high) & (low <= high)
        is_sound = np.all(is_sound & ((low > 0) | ~space.logarithmic), axis=1)
        no_bounds = f"no bounds for {type(self._model).__name__} can be drawn from these data"
        self.faults[~is_sound & (self.faults == "")] = no_bounds
        low[~is_sound], high[~is_sound] = space.low, space.high
        if (is_fine := self.faults == "").any() and is_shared.any():  # they need one scale for all
            for table, last in ((limits, np.mean), (focus, np.max)):
                for row, widest in enumerate((np.min, np.max, np.min, last) * (table is not None)):
                    table[:, row, is_shared] = widest(table[is_fine, row][:, is_shared], axis=0)  # type: ignore[index]
        self.box = box = Box.between(space, limits)
        if focus is not None:
            places = (box.to_unit(np.nan_to_num(focus[:, row]), np) for row in range(4))
            ends = (np.where(self.is_unranged, each, row % 2) for row, each in enumerate(places))
            self.box = box._replace(focus=Focus(*ends))

        free, points = np.sum((high > low) & ~is_shared, axis=1), self._curves.lengths
        is_few = points * (1 + np.iscomplexobj(self._curves.flat.y)) < free
        for index in np.flatnonzero(is_few & is_fine).tolist():
            self.faults[index] = (
                f"{points[index]} usable point(s) cannot determine {free[index]} parameters"
            )
        self._guesses = np.where(low == high, low, self._guesses)
        has_guess = isinstance(self._model, Model) and type(self._model).guess is not Model.guess
        if guesses and has_guess and np.isnan(self._guesses).any():
            self._for_each_curve(self._guess)
        with np.errstate(invalid="ignore"):
            self.starts = box.to_unit(self._guesses, np)
        self.starts += space.discrete * 0.5 / np.maximum(box.width, 1)

    def _for_each_curve(self, work: Callable[[Any, Curve, Any], None]) -> None:
        """`work(model, curve, index)`, or with whole stacks of them if the model takes those."""
        model, conditions = self._model, self._conditions.model
        is_left, at = self.faults == "", functools.cache(model.at)
        takes_stacks = model.takes_stacks and not is_foreign(type(model))
        with np.errstate(all="ignore"):
            for indices, stack in self._curves.stacks() if takes_stacks else ():
                try:
                    work(model.at(conditions[indices]), stack, indices)
                    is_left[indices] = False
                except ValueError:  # one of them is at fault
                    pass
            for index in np.flatnonzero(is_left).tolist():
                try:
                    work(at(float(conditions[index])), self._curves[index], index)
                except ValueError as error:
                    self.faults[index] = str(error)

    def _draw(self, model: Model, curve: Curve, index: Any) -> None:
        drawn, (given_low, given_high) = model.bounds(curve), self._parameters.ends
        for slot in (each for each in self._parameters.space.slots if each.name in drawn):
            at, found = slot.columns, (*drawn[slot.name], 0)[:3]
            low, high, knee = (np.asarray(e)[..., None] if np.ndim(index) else e for e in found)
            if slot.name in self._parameters.declared:  # only an open end is the model's to draw
                if not np.isinf(self._parameters.ends[:, at]).any():
                    continue
                low, high = np.maximum(low, given_low[at]), np.minimum(high, given_high[at])
                if np.any(low >= high):
                    continue
            for row, each in enumerate((low, high, knee)):
                self._limits[index, row, at] = each
            self.is_unranged[at] = False
        self.is_unranged |= (
            np.isinf(self._limits[index, :2]).reshape(-1, len(given_low)).any(axis=0)
        )

    def _guess(self, model: Model, curve: Curve, index: Any) -> None:
        if (guess := model.guess(curve)) is None:
            return
        for slot in (each for each in self._parameters.space.slots if each.name in guess):
            own, given = (
                np.reshape(guess[slot.name], (*np.shape(index), -1)),
                self._guesses[index, slot.columns],
            )
            self._guesses[index, slot.columns] = np.where(np.isnan(given), own, given)
