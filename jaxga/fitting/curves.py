"""From the caller's arrays to one clean curve for each dataset, and what else is known of it."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxga._former import USUAL_FACTS

_SHAPES_OF_Y = "y must be (points,), (datasets, points) or a list of curves; got "


class Curve(NamedTuple):
    """One dataset. In compiled code it is padded with repeated points of weight 0."""

    x: Any
    y: Any
    weights: Any

    def subset(self, rows: np.ndarray | slice) -> "Curve":
        return Curve(*(column[rows] for column in self))

    @property
    def present(self) -> np.ndarray:
        """Rows with nothing missing and a weight above 0."""
        has_x = np.isfinite(self.x).all(axis=tuple(range(1, self.x.ndim)))
        return has_x & np.isfinite(self.y) & np.isfinite(self.weights) & (self.weights > 0)

    @property
    def observations(self) -> int:
        """A complex point counts twice."""
        return len(self.y) * (2 if self.y.dtype.kind == "c" else 1)

    def thinned(self, most: int) -> "Curve":
        """At most `most` rows: one at random from each stretch, so that no period aliases."""
        if len(self.y) <= most:
            return self
        return self.subset(thinned_rows(len(self.y), most))


def thinned_rows(count: int, most: int) -> np.ndarray:
    offsets = np.random.default_rng(0).random(most)
    return ((np.arange(most) + offsets) * count / most).astype(int)


class Curves(Sequence[Any]):
    """Curves of any lengths, end to end in `flat`, so that thousands are handled at once.

    An integer index gives a `Curve`, and any other gives `Curves`.
    """

    def __init__(self, flat: Curve, lengths: np.ndarray) -> None:
        self.flat, self.lengths, self.starts = flat, lengths, np.cumsum(lengths) - lengths

    @classmethod
    def of(cls, curves: Iterable[Curve]) -> "Curves":
        if isinstance(curves, Curves):
            return curves
        xs, ys, weights = zip(*curves, strict=True)
        return cls(Curve(*map(np.concatenate, (xs, ys, weights))), np.array([*map(len, ys)]))

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, index: Any) -> Any:
        starts, lengths = self.starts[index], self.lengths[index]
        if np.ndim(starts) == 0:
            return self.flat.subset(slice(starts, starts + lengths))
        shifts = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
        return Curves(self.flat.subset(np.arange(len(shifts)) + shifts), lengths)

    @property
    def owners(self) -> np.ndarray:
        """The curve of each row of `flat`."""
        return np.repeat(np.arange(len(self)), self.lengths)

    def counts(self, is_marked: np.ndarray) -> np.ndarray:
        """How many rows of each curve are marked."""
        if is_marked.all():
            return self.lengths
        return np.bincount(self.owners[is_marked], minlength=len(self))

    def keeping(self, is_kept: np.ndarray) -> "Curves":
        return self if is_kept.all() else Curves(self.flat.subset(is_kept), self.counts(is_kept))

    def places(self, indices: np.ndarray, length: int) -> np.ndarray:
        """(curves, length) rows of `flat`; a shorter curve repeats its last."""
        last = self.lengths[indices, None] - 1
        return self.starts[indices, None] + np.minimum(np.arange(length), last)

    def stacks(self) -> Iterator[tuple[np.ndarray, Curve]]:
        """The curves of each length above 0: their numbers, and them along a leading axis."""
        for length in np.unique(self.lengths[self.lengths > 0]).tolist():
            indices = np.flatnonzero(self.lengths == length)
            if len(indices) * length == len(self.flat.y):
                yield indices, Curve(*(a.reshape(-1, length, *a.shape[1:]) for a in self.flat))
            else:
                yield indices, self.flat.subset(self.places(indices, length))


def split_curves(x: Any, y: Any, weights: Any, name: str = "weights") -> tuple[Curves, bool]:
    """The curves, and whether they came as a batch. `name` is what the weights are called."""
    y = numbers("y", y)
    is_batch = isinstance(y, list) or y.ndim == 2
    if not np.ndim(y[0] if is_batch and len(y) else y) == 1 or (is_batch and not len(y)):
        raise ValueError(_SHAPES_OF_Y + str(np.shape(y[0]) if isinstance(y, list) else y.shape))
    if isinstance(y, list) and any(np.ndim(each) != 1 for each in y):
        raise ValueError(_SHAPES_OF_Y + "curves that are not all 1-D")
    lengths = np.array([*map(len, y)] if is_batch else [len(y)])
    weights = numbers(name, 1.0 if weights is None else weights)
    if not isinstance(weights, list) and weights.ndim == 0:
        weights = np.full(lengths.sum(), weights)
    elif is_batch and getattr(weights, "shape", None) == (len(lengths), 1):
        weights = np.repeat(weights, lengths)
    else:
        weights = _end_to_end(name, weights, lengths, is_batch, 1)
    if np.iscomplexobj(weights) or (weights < 0).any():
        raise ValueError(f"{name} must be real and not negative")
    x = _end_to_end("x", numbers("x", x), lengths, is_batch, 2)
    y = np.concatenate(y) if isinstance(y, list) else y.ravel()
    return Curves(Curve(x, y, weights), lengths), is_batch


def numbers(name: str, values: Any) -> Any:
    """An array with NaN for None and for masked entries, or a list of arrays if ragged."""
    if isinstance(values, list | tuple) and any(hasattr(each, "__len__") for each in values):
        if any(isinstance(each, str) for each in values):
            raise TypeError(f"{name} must hold numbers, got text")
        rows = [numbers(name, each) for each in values]
        return np.stack(rows) if len({np.shape(row) for row in rows}) == 1 else rows
    try:
        array: Any = np.ma.asarray(values)
        return array.astype(complex if array.dtype.kind == "c" else float).filled(np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold numbers: {error}") from None


def _end_to_end(
    name: str, values: Any, lengths: np.ndarray, is_batch: bool, most_axes: int
) -> np.ndarray:
    """`values` is either one for each dataset or shared by all."""
    if isinstance(values, list):
        is_shaped = all(1 <= np.ndim(each) <= most_axes for each in values)
        if is_batch and is_shaped and np.array_equal([*map(len, values)], lengths):
            if len({each.shape[1:] for each in values}) > 1:
                raise ValueError("every dataset's x must have the same number of predictors")
            return np.concatenate(values)
    elif np.all(lengths == lengths[0]):
        shape = len(lengths), lengths[0]
        if is_batch and values.shape[:2] == shape and values.ndim <= most_axes + 1:
            return values.reshape(lengths.sum(), *values.shape[2:])
        if values.shape[:1] == shape[1:] and values.ndim <= most_axes:
            return np.tile(values, (len(lengths), 1)[: values.ndim])
    found = [np.shape(each) for each in values[:5]] if isinstance(values, list) else values.shape
    raise ValueError(
        f"{name} has shape {found}, which does not match y's {len(lengths)} curve(s) "
        f"of {', '.join(map(str, np.unique(lengths)[:5]))} points"
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Details:
    """What is known of one curve beyond its numbers. Most curves share one empty instance.

    Attributes:
        remarks: Notes for the user, which name options as the command's flags.
        signs: What x and y were multiplied by before the fit.
        left_out: Rows of the given curve that were not fitted, under the reason.
        log_scale: What the loss's own weights add to -2 times the log-likelihood.
        objection: Why the fit is poor however small its residuals are.
        is_void: The objection is such that the parameters mean nothing.
        suspicion: The likely cause, should the residuals be large.
        turned: Rows whose y was negated first, since only the size of y was measured.
        facts: What its file says, and what its model's domain has found; also as attributes.
    """

    remarks: tuple[str, ...] = ()
    signs: tuple[int, int] = (1, 1)
    left_out: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    log_scale: float = 0.0
    objection: str = ""
    suspicion: str = ""
    is_void: bool = False
    facts: dict[str, Any] = dataclasses.field(default_factory=dict)
    turned: np.ndarray | None = None

    def __getattr__(self, name: str) -> Any:
        if name not in (facts := USUAL_FACTS | vars(self).get("facts", {})):
            raise AttributeError(f"Details have no {name!r}")
        return facts[name]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.4 pickled each fact as a field."""
        facts = {name: state.pop(name) for name in USUAL_FACTS if name in state}
        vars(self).update({"facts": facts} | state)

    def voided(self, objection: str) -> "Details":
        """The first reason that was found stands."""
        return self if self.is_void else self.noting(objection=objection, is_void=True)

    def noting(self, *remarks: str, **changes: Any) -> "Details":
        return dataclasses.replace(self, remarks=(*self.remarks, *remarks), **changes)

    def knowing(self, **facts: Any) -> "Details":
        return dataclasses.replace(self, facts=self.facts | facts)

    @property
    def changes_curve(self) -> bool:
        return bool(self.left_out) or self.signs != (1, 1) or self.turned is not None

    @property
    def rows_left_out(self) -> int:
        return sum(map(len, self.left_out.values()))

    def applied(self, curve: Curve) -> Curve:
        """The curve with its signs mended, and without the rows that are left out."""
        if self.turned is not None:
            is_turned = np.isin(np.arange(len(curve.y)), self.turned)
            curve = curve._replace(y=np.where(is_turned, -curve.y, curve.y))
        if self.signs != (1, 1):
            curve = Curve(self.signs[0] * curve.x, self.signs[1] * curve.y, curve.weights)
        if self.left_out:
            rows = np.concatenate(list(self.left_out.values()))
            curve = curve.subset(np.delete(np.arange(len(curve.y)), rows))
        return curve


NOTHING = Details()


def as_fitted(curves: Curves, details: Sequence[Details]) -> Curves:
    """`Details.applied` to each."""
    if not any(each.changes_curve for each in details if each is not NOTHING):
        return curves
    return Curves.of(each.applied(curve) for each, curve in zip(details, curves, strict=True))
