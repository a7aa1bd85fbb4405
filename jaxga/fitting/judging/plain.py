"""A user's model on the user's own x: whether it may be given another, and what it gives there."""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxga._compiler.analysis.effort import is_short
from jaxga._compiler.analysis.pointwise import is_pointwise
from jaxga._compiler.calls import jaxpr_of, past_jaxpr
from jaxga._compiler.jaxprs import rounding_of
from jaxga._compiler.programs import LocalPrograms, Tile
from jaxga._compiler.staging import shapes_of
from jaxga._core.arrays import one_row
from jaxga._core.modes import usual_jax, without_warnings
from jaxga.backend.executor import reader
from jaxga.backend.threads import thread_devices
from jaxga.fitting.curves import Curve, Curves
from jaxga.fitting.jobs import SEARCH_POINTS, Box, Group, Usable, padded_length
from jaxga.fitting.judging.verdict import compare
from jaxga.fitting.search.finish import Solution
from jaxga.fitting.search.journal import digest_of
from jaxga.fitting.search.target import Recipe, call_model, trace_model

# A plain call costs a good part of a fit, and each new length compiles. These many stand for a
# batch, unless one of them fails.
_CURVES_CHECKED, _LENGTHS_CHECKED = 4, 3


class PlainModel:
    """`given` holds each curve as it came, and `usable` those of its rows that are fitted."""

    def __init__(self, recipe: Recipe, given: Curves, usable: Usable) -> None:
        self._recipe, self._given, self._usable = recipe, given, usable
        self._has_users_jit = False
        self._traces: dict[int, Any] = {}
        self._programs: dict[int, LocalPrograms] = {}

    def works_point_by_point(self) -> bool:
        """If so, x may be sorted, padded and thinned, and rows may be dropped."""
        if self._recipe.is_host:
            return False
        lengths = set(np.unique(self._given.lengths).tolist()) - {0, 1} or {2}
        padded = padded_length(max(lengths))
        for length in lengths - {padded}:  # an error here is the user's to see
            self._trace(length)
        lengths = (lengths | {min(padded, SEARCH_POINTS)}) - {padded} or {2 * padded + 11}
        try:
            with usual_jax():  # the program will need this trace too
                found = trace_model(self._recipe, self._points(padded)).trace
            self._traces[padded], self._has_users_jit = found.closed, found.calls_remembered_code
            others = {length: self._trace(length) for length in lengths}
        except Exception:  # such as from a captured array with an entry for each point
            return False
        return found.closed.out_avals[0].shape in ((), (padded,)) and all(
            is_pointwise(found.closed, each, (padded, length)) for length, each in others.items()
        )

    def sample(self, box: Box) -> tuple[np.ndarray, str, str]:
        """What the model is known by: some of its values, its trace, and its captured numbers."""
        index = int(self._usable.curves.lengths.argmax())
        model, points = self._recipe.model, self._anywhere(box, index, 3)
        condition = getattr(model, getattr(model, "varied", ""), 0.0)
        values = [_spread(self._at(index, each, condition), 32) for each in points]
        if self._recipe.is_host:
            return np.concatenate(values), "", ""
        with usual_jax():
            trace = trace_model(self._recipe, self._given[index].x).trace
        return np.concatenate(values), trace.fingerprint.text, digest_of(trace.constants)

    def faults(self, group: Group, solution: Solution) -> dict[int, str]:
        """By their places in the batch, the curves whose rss a plain call contradicts."""
        if not self._recipe.is_users:
            return {}
        lengths = self._given.lengths[group.indices]
        chosen = np.isin(lengths, _spread(np.unique(lengths), _LENGTHS_CHECKED))
        sample = _spread(np.flatnonzero(chosen), _CURVES_CHECKED)
        check = functools.partial(self._fault, group, solution)
        if not any(map(check, sample)):
            return {}
        return {int(index): text for row, index in enumerate(group.indices) if (text := check(row))}

    def kind(self, group: Group, row: int) -> str:
        """ "constant" along x, "linear" in the parameters, or "curved"."""
        index, ends = group.indices[row], self._anywhere(group.whole.box, row, 2)
        condition = group.whole.conditions.model[row]
        one, other, middle = (self._at(index, each, condition) for each in (*ends, ends.mean(0)))
        if np.all(one == one[0]) and np.all(other == other[0]) and one[0] != other[0]:
            return "constant"
        with np.errstate(all="ignore"):
            bend, reach = np.abs(one + other - 2 * middle).max(), np.abs(one - other).max()
        return "linear" if bend < 1e-6 * reach else "curved"

    def _anywhere(self, box: Box, row: int, count: int) -> np.ndarray:
        """Random values within the likely part of one curve's box."""
        space, own = self._recipe.space, one_row(reader(box)(np.array([row])))
        low, high = own.low, own.high
        if own.focus is not None:
            low, high = (own.to_values(each, space, np) for each in own.focus[:2])
        shares = np.random.default_rng(0).uniform(0.1, 0.9, (count, space.size))
        return np.where(space.discrete, np.round(values := low + shares * (high - low)), values)

    def _fault(self, group: Group, solution: Solution, row: int) -> str:
        index, condition = group.indices[row], group.whole.conditions.model[row]
        curve = self._given[index].subset(self._usable.rows_of(index))
        predicted = self._at(index, solution.values[row], condition)
        kind, stacked = self._recipe.loss.kind, Curve(*(column[None] for column in curve))
        with np.errstate(all="ignore"):
            residuals = compare(stacked, predicted[None], kind).residuals[0] * curve.weights
            if kind == "poisson":
                with usual_jax():
                    residuals = np.asarray(
                        self._recipe.loss.residuals(
                            jnp.asarray(predicted), curve.y, curve.weights, 0
                        )
                    )
            found, recorded = np.sum(np.abs(residuals) ** 2), solution.rss[row]
            size = np.linalg.norm(curve.weights * (curve.y if kind == "plain" else 1))
            rounding = rounding_of(self._trace(len(self._given[index].y)).jaxpr, np.float64)
            if abs(found**0.5 - recorded**0.5) <= 1e-4 * recorded**0.5 + rounding**0.5 * size:
                return ""
        return (
            f"the search recorded an rss of {recorded:.7g}, but a plain call of the model gives "
            f"{found:.7g}; it may have changed meanwhile, or act differently when JAX traces it"
        )

    def _at(self, index: int, values: np.ndarray, condition: float) -> np.ndarray:
        """The model on a curve's whole x, at the rows that are fitted."""
        x, recipe = self._given[index].x, self._recipe
        predicted: Any = None
        if recipe.is_host or (is_short(self._trace(len(x)).jaxpr) and not self._has_users_jit):
            with contextlib.suppress(Exception), usual_jax(), without_warnings():
                params = recipe.arguments(np.array(recipe.ties.applied(recipe.space, values)))
                predicted = np.asarray(recipe.model.at(condition)(x.copy(), params))
        if predicted is None:  # it has loops, or NumPy values do not suit it
            device, row = thread_devices(1)[0], (x, values, np.float64(condition))
            if len(x) not in self._programs:
                self._programs[len(x)] = LocalPrograms(recipe, Tile(), [device])
                self._programs[len(x)].prepare(_predicted, row, is_tuned=False)
            rows = [np.expand_dims(each, 0) for each in row]
            predicted = self._programs[len(x)].call(_predicted, device, rows)[0]
        return np.broadcast_to(predicted, (len(x),)).take(self._usable.rows_of(index))

    def _points(self, length: int) -> jax.ShapeDtypeStruct:
        x = self._given[0].x
        return jax.ShapeDtypeStruct((length, *x.shape[1:]), x.dtype)

    def _trace(self, length: int) -> Any:
        if length not in self._traces:
            function, space = functools.partial(call_model, self._recipe.model), self._recipe.space
            shapes = self._points(length), shapes_of(self._recipe.arguments(space.low))
            with usual_jax():
                closed, has_users_jit = jaxpr_of(function, shapes)
                self._traces[length] = past_jaxpr(function, shapes) if has_users_jit else closed
            self._has_users_jit |= has_users_jit
        return self._traces[length]


def _predicted(recipe: Recipe, row: tuple[Any, Any, Any]) -> Any:
    return recipe.predict(*row)


def _spread(items: np.ndarray, most: int) -> np.ndarray:
    """The first, the last, and some between."""
    return items[np.linspace(0, len(items) - 1, min(len(items), most)).round().astype(int)]
