"""What `fit` returns."""

import collections
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np

from jaxga._core import checks
from jaxga.engine.options import FilePath
from jaxga.fitting import spice
from jaxga.fitting.curves import NOTHING, Curves, Details
from jaxga.fitting.jobs import Conditions
from jaxga.fitting.judging.verdict import percent
from jaxga.fitting.losses import Loss
from jaxga.fitting.model import Model
from jaxga.fitting.preparation import Setup
from jaxga.io.curves.labels import label_columns
from jaxga.io.options import as_keyword, reworded
from jaxga.io.text import html_table, table, write_csv
from jaxga.io.units import per
from jaxga.problem.space import Individual, Space
from jaxga.results.result import Counts, Flags, Floats, Words

_MOST_ROWS = 20
_COMMON = ("model", "loss", "space", "shared", "setup")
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
        deviance: `observations * ln(rss / observations)`, or χ² where the noise is known. `aic`
            and `bic` rest on it.
        details: What was done to the curve; `notes` says it in words.
        shared: The names of the parameters that all curves have in common.
        probability: That noise alone gives a larger `chi2`; NaN unless the noise is known.
        labels: By name, what sets each curve apart, such as a die's X and Y.
        data: Each curve as it was given, with `x`, `y` and `weights`.
        setup: For jaxga's own use, like the rest: how the problem was put.
        limits: The box that was searched.
        factor: A root of the covariance.
        deviation: Of one weighted residual.
        rise: Of the cost, at one standard error from the optimum.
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
    probability: Floats
    labels: dict[str, Any]
    data: Any
    setup: Setup
    limits: np.ndarray
    factor: np.ndarray
    deviation: Floats
    rise: Floats

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A fit that release 0.1 pickled has no verdict, and none before 0.5 has its data."""
        lacking = {"relative_error": np.nan, "is_poor": False, "details": NOTHING}
        lacking |= {"observations": 0} | dict.fromkeys(
            ("deviance", "probability", "deviation", "rise"), np.nan
        )
        filled: dict[str, Any] = {
            name: np.full(np.shape(state["rss"]), each)[()] for name, each in lacking.items()
        }
        filled |= {"shared": (), "labels": {}, "setup": Setup(Loss("plain", "squared"))}
        vars(self).update(filled | dict.fromkeys(("data", "limits", "factor")) | state)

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
    def units(self) -> dict[str, str]:
        """Of the parameters and the derived figures, as far as the model knows them."""
        known = dict(self.model.units) if isinstance(self.model, Model) else {}
        known |= {
            name: known[stem] for name in self.names if (stem := name.partition("[")[0]) in known
        }
        first = np.ravel(self.details)[:1]
        per_area = first[0].facts.get("area", "") if len(first) else ""
        return {name: per(unit, per_area) for name, unit in known.items()}

    @property
    def chi2(self) -> Floats:
        """χ² under `sigma=`, or the deviance of counts; NaN if the noise is not known."""
        return self.rss * (1 if self.setup.knows_noise else np.nan)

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
            found = np.full(self.shape, "ok", object)
            for index in np.flatnonzero(self.status != "ok").tolist():
                found[index] = self[index].message
            return found
        flagged = {"on a bound": self.at_bound, "not identifiable": ~self.identifiable}
        notes = [
            f"{what}: {', '.join(np.array(self.names)[mask])}"
            for what, mask in flagged.items()
            if mask.any()
        ]
        return cast(Words, self.fault or "; ".join(notes) or "ok")

    def interval(
        self, level: float = 0.95, method: str = "linear"
    ) -> tuple[Individual, Individual]:
        """The lower and the upper confidence limits, each in the form of `params`.

        Args:
            level: The share of such intervals that hold the truth.
            method: "linear" takes them from the standard errors; in the logarithm for a `Log` gene.
                "profile" moves each parameter, fitting the others anew, until the fit is clearly
                worse. A limit that the data do not set is then infinite, or 0 for a parameter that
                cannot be negative.
        """
        from jaxga.fitting.uncertainty import intervals

        checks.one_of("method", method, ("linear", "profile"))
        low, high = (intervals.linear if method == "linear" else intervals.profile)(self, level)
        return self._in_form(low), self._in_form(high)

    def band(
        self, x: Any, level: float = 0.95, *, prediction: bool = False, sigma: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper confidence limits of the curve at `x`, in the shape of `predict`.

        Args:
            x: As for `predict`. The limits of a complex curve bound each part on its own.
            level: The share of such bands that hold the truth, at any one x.
            prediction: Bound a new measurement, with its noise, instead of the true curve.
            sigma: That noise; by default what the nearest measured points had.
        """
        from jaxga.fitting.uncertainty import bands

        return bands.band(self, x, level, prediction, sigma)

    def predict(self, x: Any) -> np.ndarray:
        """The fitted model at `x`, with the data's signs; for a batch, one row for each curve."""
        from jaxga.fitting.uncertainty import bands

        return bands.predict(self, x)

    def plot(self, ax: Any = None, level: float = 0.95) -> Any:
        """One curve's data, fit, and confidence and prediction bands, on Matplotlib's axes."""
        from jaxga.fitting.keeping import pictures

        return pictures.plot(self, ax, level)

    def save(self, path: FilePath) -> None:
        """Write the fit and its data for `jaxga.load`. Of your own code it keeps only the name."""
        from jaxga.fitting.keeping import files

        files.save(self, path)

    def to_pandas(self) -> Any:
        """A row for each curve: its labels, verdict, parameters and standard errors."""
        import pandas

        from jaxga.fitting.keeping import tables

        return pandas.DataFrame(tables.columns_of(self))

    def to_csv(self, path: FilePath) -> None:
        """Write the table of `to_pandas`, for which pandas is not needed."""
        from jaxga.fitting.keeping import tables

        found = tables.columns_of(self)
        write_csv(path, list(found), zip(*(each.tolist() for each in found.values()), strict=True))

    def report(self, path: FilePath | None = None, *, title: str = "") -> str:
        """One HTML page that needs no other file, returned and written to `path` if there is one.

        It has the counts by verdict, each parameter's distribution and outliers, its trend or map
        against the `labels`, and the curves, the worst first.
        """
        from jaxga.fitting.keeping import page

        text = page.page_of(page.items_of(self), title)
        if path is not None:
            Path(path).write_bytes(text.encode(errors="xmlcharrefreplace"))
        return text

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

    def to_scipy(self, pade: int | None = None) -> Any:
        """A fitted transfer function as a `scipy.signal.TransferFunction` in s.

        Where the order is too high for polynomials of floats, it is a `scipy.signal.StateSpace`.

        Args:
            pade: The order of Padé's approximation of a delay; by default the lowest that is
                within 0.1% over the measured band.
        """
        if self.shape or not hasattr(self.model, "to_scipy"):
            raise ValueError("to_scipy() needs the fit of one curve by a transfer-function model")
        return self.model.to_scipy(self.params, self.model.band_of(self), pade)

    @property
    def poles(self) -> Any:
        """Of a transfer function, in rad/s by rising size; for a batch, a list of them."""
        return _of_system(self, "poles")

    @property
    def zeros(self) -> Any:
        """Like `poles`. Those far beyond the measured band follow only the noise."""
        return _of_system(self, "zeros")

    @property
    def margins(self) -> Any:
        """Of an open loop: `gain`, `gain_db`, `phase`, and each one's crossover in hertz."""
        return _of_system(self, "margins")

    def __len__(self) -> int:
        return len(self.rss)

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator["Fit"]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: Any) -> "Fit":
        part = {name: column[index] for name, column in columns(self).items()}
        part["labels"] = {name: column[index] for name, column in self.labels.items()}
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
        head += f"{misfit(self)}, error {percent(self.relative_error)}: {self.message}"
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


def _of_system(fit: Fit, name: str) -> Any:
    if not hasattr(fit.model, name):
        raise AttributeError(f"only the fit of a transfer function, such as Rational, has {name}")
    found = [getattr(each.model, name)(each) for each in spice.members_of(fit)]
    return found if fit.shape else found[0]


def misfit(fit: Fit) -> str:
    """Of one curve, in words."""
    if np.isnan(fit.probability):
        return f"rss {fit.rss:.7g}"
    return f"chi2 {fit.chi2:.6g} for {fit.freedom:,} degrees of freedom (p = {fit.probability:.2g})"


def columns(fit: Fit) -> dict[str, Any]:
    """The fields that have an entry for each curve."""
    own = vars(fit).items()
    return {
        name: each for name, each in own if name not in (*_COMMON, "labels") and each is not None
    }


def as_batch(fit: Fit) -> Fit:
    """With a leading axis, even for one curve."""
    return fit if fit.shape else joined([fit])


def joined(fits: Sequence[Fit]) -> Fit:
    """Single fits of one model as a batch; each keeps its own value of a varied setting."""
    part = {name: [getattr(each, name) for each in fits] for name in columns(fits[0])}
    if varied := getattr(fits[0].model, "varied", ""):
        part["details"] = [
            each.details.knowing(**{varied: getattr(each.model, varied)}) for each in fits
        ]
    data = Curves.of(part.pop("data")) if "data" in part else None
    arrays: dict[str, Any] = {
        n: np.array(e, object if n == "fault" else None) for n, e in part.items()
    }
    return dataclasses.replace(
        fits[0], **arrays, data=data, labels=label_columns([e.labels for e in fits])
    )


def figures_of_each(fits: Sequence[Fit]) -> list[list[tuple[str, float, float]]]:
    """Name, value and error of what is derived from single fits; those of one model go together."""
    alike, found = collections.defaultdict(list), [list[Any]() for _ in fits]
    for index, each in enumerate(fits):
        if isinstance(each.model, Model) and type(each.model).derived is not Model.derived:
            alike[repr(each.model.at(0)), each.space.slots].append(index)
    for indices in alike.values():
        values, errors = _figures(joined([fits[index] for index in indices]))
        for row, index in enumerate(indices):
            found[index] = [(name, values[name][row], errors[name][row]) for name in values]
    return found


def conditions_of(fit: Fit) -> Conditions:
    """Of a batch."""
    return Conditions.of(fit.model, fit.setup.loss, fit.details)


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
