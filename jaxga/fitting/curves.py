"""From the caller's arrays to one clean curve for each dataset, and what else is known of it."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxga._former import USUAL_FACTS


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


def split_curves(x: Any, y: Any, weights: Any) -> tuple[list[Curve], bool]:
    """The curves, and whether they came as a batch."""
    y = _numbers("y", y)
    is_batch = isinstance(y, list) or y.ndim == 2
    ys = list(y) if is_batch else [y]
    if not ys or any(each.ndim != 1 for each in ys):
        shape = "of curves that are not all 1-D" if isinstance(y, list) else y.shape
        raise ValueError(
            f"y must be (points,), (datasets, points) or a list of curves; got {shape}"
        )
    xs = _for_each_curve("x", _numbers("x", x), ys, is_batch, 2)
    weights = _numbers("weights", 1.0 if weights is None else weights)
    if not isinstance(weights, list) and weights.ndim == 0:
        same = {length: np.full(length, weights) for length in set(map(len, ys))}
        given = [same[len(each)] for each in ys]
    else:
        given = _for_each_curve("weights", weights, ys, is_batch, 1)
    if np.iscomplexobj(joined := np.concatenate(given)) or (joined < 0).any():
        raise ValueError("weights must be real and not negative")
    if len({each.shape[1:] for each in xs}) > 1:
        raise ValueError("every dataset's x must have the same number of predictors")
    x_type, y_type = (np.result_type(*{each.dtype for each in group}) for group in (xs, ys))
    return [
        Curve(a.astype(x_type, copy=False), b.astype(y_type, copy=False), w)
        for a, b, w in zip(xs, ys, given, strict=True)
    ], is_batch


def _numbers(name: str, values: Any) -> Any:
    """An array with NaN for None and for masked entries, or a list of arrays if ragged."""
    if isinstance(values, list | tuple) and any(hasattr(each, "__len__") for each in values):
        if any(isinstance(each, str) for each in values):
            raise TypeError(f"{name} must hold numbers, got text")
        rows = [_numbers(name, each) for each in values]
        return np.stack(rows) if len({np.shape(row) for row in rows}) == 1 else rows
    try:
        array: Any = np.ma.asarray(values)
        return array.astype(complex if array.dtype.kind == "c" else float).filled(np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold numbers: {error}") from None


def _for_each_curve(
    name: str, values: Any, ys: list[np.ndarray], is_batch: bool, most_axes: int
) -> list[np.ndarray]:
    """`values` is either one for each dataset or shared by all."""

    def fits(arrays: list[np.ndarray]) -> bool:
        pairs = zip(arrays, ys, strict=False)
        return len(arrays) == len(ys) and all(
            1 <= a.ndim <= most_axes and len(a) == len(b) for a, b in pairs
        )

    is_ragged = isinstance(values, list)
    if is_batch and (is_ragged or values.ndim > 1) and fits(list(values)):
        return list(values)
    if not is_ragged and fits([values] * len(ys)):
        return [values] * len(ys)
    found = [np.shape(each) for each in values[:5]] if is_ragged else values.shape
    lengths = sorted({len(each) for each in ys})
    raise ValueError(
        f"{name} has shape {found}, which does not match y's {len(ys)} curve(s) "
        f"of {', '.join(map(str, lengths[:5]))} points"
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
    def rows_left_out(self) -> int:
        return sum(map(len, self.left_out.values()))

    def applied(self, curve: Curve) -> Curve:
        """The curve with its signs mended, and without the rows that are left out."""
        if self.signs != (1, 1):
            curve = Curve(self.signs[0] * curve.x, self.signs[1] * curve.y, curve.weights)
        if self.left_out:
            rows = np.concatenate(list(self.left_out.values()))
            curve = curve.subset(np.delete(np.arange(len(curve.y)), rows))
        return curve


NOTHING = Details()
