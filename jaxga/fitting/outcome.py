"""What `fit` returns."""

import dataclasses
from collections.abc import Iterator
from typing import Any, cast

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxga.io.text import table
from jaxga.problem.space import Individual, Space
from jaxga.results.result import Counts, Flags, Floats, Words

_MOST_ROWS = 20


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The fit of one curve, or of a batch along a leading axis that `fit[i]` indexes.

    Attributes:
        values: The parameters as flat numbers, one for each of `names`; NaN if the fit failed.
        errors: Their standard errors, likewise flat; 0 for a fixed one.
        correlation: The matrix of their correlations.
        at_bound: Which of them ended on a bound.
        identifiable: Which of them the data determine.
        rss: The sum of the squared residuals, weighted and of the kind that the loss uses.
        cost: The loss that was minimised; the same as `rss` for least squares.
        points: The rows given. Of those, `missing` held NaN or had no weight, and `unusable` were
            beyond the loss, such as a negative value under a logarithm.
        freedom: Observations less fitted parameters; a complex point is two observations.
        runs: The genetic runs that the search took.
        fault: Why the fit failed, or "".
        model: The model, with its order if that was chosen from the data.
        loss: The name of the loss.
    """

    values: np.ndarray
    errors: np.ndarray
    correlation: np.ndarray
    at_bound: np.ndarray
    identifiable: np.ndarray
    rss: Floats
    cost: Floats
    points: Counts
    missing: Counts
    unusable: Counts
    freedom: Counts
    runs: Counts
    fault: Words
    model: Any
    loss: str
    space: Space

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.rss)

    @property
    def names(self) -> list[str]:
        return self.space.names

    @property
    def params(self) -> Individual:
        """The parameters, in the form that the model takes."""
        return self.space.unpack_with_gaps(self.values)

    @property
    def stderr(self) -> Individual:
        """Their standard errors, in the same form."""
        return self._in_form(self.errors)

    @property
    def success(self) -> Flags:
        return np.equal(self.fault, "")

    @property
    def status(self) -> Words:
        """The worst that applies: "failed", "not identifiable", "at bound" or "ok"."""
        faults = [~self.success, ~self.identifiable.all(axis=-1), self.at_bound.any(axis=-1)]
        return np.select(faults, ["failed", "not identifiable", "at bound"], "ok")[()]

    @property
    def message(self) -> Words:
        """The status in words, naming the parameters."""
        if self.shape:
            return np.array([each.message for each in self], object)
        flagged = {"on a bound": self.at_bound, "not identifiable": ~self.identifiable}
        notes = [
            f"{what}: {', '.join(np.array(self.names)[mask])}"
            for what, mask in flagged.items()
            if mask.any()
        ]
        return cast(Words, self.fault or "; ".join(notes) or "ok")

    def interval(self, level: float = 0.95) -> tuple[Individual, Individual]:
        """Lower and upper confidence limits by Student's t; in the logarithm for a `Log` gene."""
        from scipy import stats

        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, got {level!r}")
        reach = self.errors * stats.t.ppf((1 + level) / 2, self.freedom)[..., None]
        with np.errstate(all="ignore"):
            limits = [
                np.where(
                    self.space.logarithmic,
                    self.values * np.exp(side * reach / self.values),
                    self.values + side * reach,
                )
                for side in (-1, 1)
            ]
        return self._in_form(limits[0]), self._in_form(limits[1])

    def predict(self, x: ArrayLike) -> np.ndarray:
        """The fitted model at `x`; for a batch, one row for each curve."""
        if self.shape:
            return np.stack([each.predict(x) for each in self])
        with jax.enable_x64(True):
            return np.asarray(
                self.model(jax.numpy.asarray(x), jax.tree.map(jax.numpy.asarray, self.params))
            )

    def to_scipy(self) -> Any:
        """A fitted transfer function as a `scipy.signal.TransferFunction` in s."""
        if self.shape or not hasattr(self.model, "to_scipy"):
            raise ValueError("to_scipy() needs the fit of one curve by a transfer-function model")
        return self.model.to_scipy(self.params)

    def __len__(self) -> int:
        return len(self.rss)

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator["Fit"]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: Any) -> "Fit":
        shared = ("model", "loss", "space")
        return dataclasses.replace(
            self, **{n: a[index] for n, a in vars(self).items() if n not in shared}
        )

    def __repr__(self) -> str:
        if self.shape:
            rows = [
                (i, *each.values, each.rss, each.status) for i, each in enumerate(self[:_MOST_ROWS])
            ]
            head = f"{np.sum(self.success):,} of {len(self):,} curves fitted, {self.loss} loss\n"
            return (
                head
                + table([("curve", *self.names, "rss", "status"), *rows])
                + "\n  ..." * (len(self) > _MOST_ROWS)
            )
        if not self.success:
            return f"fit failed: {self.fault}"
        used = self.points - self.missing - self.unusable
        head = f"{used:,} of {self.points:,} points, {self.loss} loss, "
        head += f"rss {self.rss:.7g}: {self.message}\n"
        return head + table(
            (n, v, f"± {e:.3g}")
            for n, v, e in zip(self.names, self.values, self.errors, strict=True)
        )

    def _in_form(self, flat: np.ndarray) -> Any:
        return self.space.with_reals([slot.name for slot in self.space.slots]).unpack(flat)
