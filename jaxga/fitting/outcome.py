"""What `fit` returns."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, cast

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxga._core.modes import usual_jax
from jaxga.fitting import spice
from jaxga.fitting.curves import NOTHING, Details
from jaxga.fitting.judging.verdict import percent
from jaxga.fitting.model import Model
from jaxga.io.options import as_keyword, reworded
from jaxga.io.text import html_table, table
from jaxga.problem.space import Individual, Space
from jaxga.results.result import Counts, Flags, Floats, Words

_MOST_ROWS = 20
_COMMON = ("model", "loss", "space", "shared")
_STEP = 1e-6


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
            beyond the loss, such as a negative value under a logarithm, or were left out.
        freedom: Observations less fitted parameters; a complex point is two observations. With
            shared parameters, of all curves together.
        runs: The genetic runs that the search took.
        fault: Why the fit is no success, or "".
        model: The model, with its order if that was chosen from the data.
        loss: The name of the loss.
        relative_error: The typical residual as a share of the data's size: 0.02 is 2% off.
        is_poor: The parameters are the best that were found, but they do not describe the data.
        observations: Those that `freedom` counts.
        deviance: `observations * ln(rss / observations)`, on which `aic` and `bic` rest.
        details: What was done to the curve; `notes` says it in words.
        shared: The names of the parameters that all curves have in common.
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
    relative_error: Floats
    is_poor: Flags
    observations: Counts
    deviance: Floats
    details: Any
    shared: tuple[str, ...]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A fit that release 0.1 pickled has no verdict."""
        lacking = {"relative_error": np.nan, "is_poor": False, "details": NOTHING}
        lacking |= {"observations": 0, "deviance": np.nan}
        filled = {name: np.full(np.shape(state["rss"]), each)[()] for name, each in lacking.items()}
        vars(self).update(filled | {"shared": ()} | state)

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
        """The first that applies: "poor fit", "failed", "not identifiable", "at bound" or "ok"."""
        faults = {
            "poor fit": self.is_poor,
            "failed": ~self.success,
            "not identifiable": ~self.identifiable.all(axis=-1),
            "at bound": self.at_bound.any(axis=-1),
        }
        return np.select(list(faults.values()), list(faults), "ok")[()]

    @property
    def notes(self) -> Any:
        """What was done to the curve and what is doubtful; for a batch, a list for each curve."""
        if self.shape:
            return [each.notes for each in self]
        return [reworded(remark, as_keyword) for remark in self.details.remarks]

    @property
    def derived(self) -> dict[str, Any]:
        """Figures that follow from the parameters, such as a solar cell's `Voc`."""
        return _figures(self)[0]

    @property
    def derived_stderr(self) -> dict[str, Any]:
        """Their standard errors."""
        return _figures(self)[1]

    @property
    def aic(self) -> Floats:
        """Akaike's information criterion; see `bic`, which favours small models more."""
        return _information(self, lambda count: 2)

    @property
    def bic(self) -> Floats:
        """The Bayesian information criterion. Of two fits by one loss, the lower is better."""
        return _information(self, np.log)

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
        """The fitted model at `x`, with the data's signs; for a batch, one row for each curve."""
        if self.shape:
            return np.stack([each.predict(x) for each in self])
        with usual_jax():
            points, params = jax.numpy.asarray(x), jax.tree.map(jax.numpy.asarray, self.params)
            x_sign, y_sign = self.details.signs
            predicted = np.asarray(self.model(-points if x_sign < 0 else points, params))
        return -predicted if y_sign < 0 else predicted

    def to_spice(
        self, name: str = "fitted", quantity: str | None = None, *, ports: int | None = None
    ) -> str:
        """The fit as a SPICE `.model` card or subcircuit; a batch gives one for each curve.

        Args:
            name: What the netlist calls it. Other characters than letters and digits become `_`.
            quantity: What a transfer function stands for: "Z", "Y", "S" or a voltage "gain". By
                default what its file said, or else a gain.
            ports: The curves are the entries of one multiport's matrix, row by row. Those of a
                Touchstone file are recognised without this.
        """
        return spice.to_spice(self, name, quantity, ports)

    def passivity_violations(
        self, quantity: str | None = None, *, ports: int | None = None
    ) -> list[tuple[float, float]]:
        """The bands, in hertz, in which a fitted "S", "Y" or "Z" would give out energy.

        The arguments are those of `to_spice`.
        """
        if not hasattr(self.model, "passivity_violations"):
            raise ValueError("passivity is checked for Rational and FirstOrderSum")
        return self.model.passivity_violations(spice.members_of(self), quantity, ports)

    def to_scipy(self) -> Any:
        """A fitted transfer function as a `scipy.signal.TransferFunction` in s.

        Where the order is too high for polynomials of floats, it is a `scipy.signal.StateSpace`.
        """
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
        part = {name: column[index] for name, column in columns(self).items()}
        if isinstance(part["details"], Details) and isinstance(self.model, Model):
            condition = part["details"].facts.get(self.model.varied)
            part["model"] = self.model.at(condition) if condition else self.model
        return dataclasses.replace(self, **part)

    def __repr__(self) -> str:
        head, header, rows, notes = self._report()
        lines = [head, table([header, *rows] if self.shape else rows)] if rows else [head]
        return "\n".join(lines + notes)

    def _repr_html_(self) -> str:
        head, header, rows, notes = self._report()
        return html_table(rows, header, head) + html_table([note] for note in notes) * bool(notes)

    def _report(self) -> tuple[str, tuple[str, ...], list[tuple[Any, ...]], list[str]]:
        """A headline, a table's header and rows, and any lines to follow it."""
        if self.shape:
            rows = [
                (i, *each.values, percent(each.relative_error), each.status)
                for i, each in enumerate(self[:_MOST_ROWS])
            ]
            head = f"{np.sum(self.success):,} of {len(self):,} curves fitted, {self.loss} loss"
            more = ["  ..."] * (len(self) > _MOST_ROWS)
            return head, ("curve", *self.names, "error", "status"), rows, more
        if not (self.success or self.is_poor):
            return f"fit failed: {self.fault}", (), [], []
        used = self.points - self.missing - self.unusable
        head = f"{used:,} of {self.points:,} points, {self.loss} loss, "
        head += f"rss {self.rss:.7g}, error {percent(self.relative_error)}: {self.message}"
        values, errors = _figures(self)
        found = [
            *zip(self.names, self.values, self.errors, strict=True),
            *((name, value, errors[name]) for name, value in values.items()),
        ]
        rows = [(name, value, f"± {error:.3g}") for name, value, error in found]
        notes = [f"note: {note}" for note in self.notes]
        return head, ("parameter", "value", "standard error"), rows, notes

    def _in_form(self, flat: np.ndarray) -> Any:
        return self.space.with_reals([slot.name for slot in self.space.slots]).unpack(flat)


def columns(fit: Fit) -> dict[str, Any]:
    """The fields that have an entry for each curve."""
    return {name: each for name, each in vars(fit).items() if name not in _COMMON}


def _figures(fit: Fit) -> tuple[dict[str, Any], dict[str, Any]]:
    """Values and standard errors, the latter carried over linearly from the parameters'."""
    if not isinstance(fit.model, Model) or type(fit.model).derived is Model.derived:
        return {}, {}
    size = fit.space.size
    values, errors = fit.values.reshape(-1, size), fit.errors.reshape(-1, size)
    steps = _STEP * np.where(values != 0, np.abs(values), 1e-3)
    probes = values[:, None] + steps[:, None] * np.vstack([np.zeros(size), np.eye(size)])
    model = fit.model
    if fit.shape and model.varied:
        own = [each.facts.get(model.varied) or getattr(model, model.varied) for each in fit.details]
        model = model.at(np.repeat(own, size + 1))
    correlation = np.nan_to_num(fit.correlation.reshape(-1, size, size))
    found, spreads = {}, {}
    with np.errstate(all="ignore"):
        for name, flat in model.derived(fit.space.unpack(probes.reshape(-1, size))).items():
            at = flat.reshape(-1, size + 1)
            changes = (at[:, 1:] - at[:, :1]) / steps * errors
            variance = np.einsum("ci,cij,cj->c", changes, correlation, changes)
            found[name] = at[:, 0].reshape(fit.shape)[()]
            spreads[name] = np.sqrt(np.abs(variance)).reshape(fit.shape)[()]
    return found, spreads


def _information(fit: Fit, price: Callable[[Any], Any]) -> Any:
    """`n ln(rss / n) + k price(n)` for n observations and k fitted parameters.

    With shared parameters it is that of all curves together, and the same for each.
    """
    count = fit.observations
    with np.errstate(all="ignore"):
        criterion = fit.deviance + (count - fit.freedom) * price(count)
    return np.where(np.isnan(criterion), np.inf, criterion)[()]
