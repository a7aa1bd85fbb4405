"""What a domain brings to the command and the dashboard: models, a reader, options, pictures.

The defaults here are those of any x against y.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxga._core.component import is_foreign, subclasses
from jaxga.fitting.api import fit
from jaxga.fitting.keeping.pictures import grid_for, shade
from jaxga.fitting.model import Model
from jaxga.fitting.outcome import Fit
from jaxga.fitting.spice import netlist_for_each
from jaxga.io.curves.columns import Reading
from jaxga.io.curves.measurement import Measurement
from jaxga.plots.canvas import axes

# Of the bands in pictures.
LEVEL = 0.95


class Flag(NamedTuple):
    """One of the `ReadOptions`, as it is typed. Without `metavar` and `choices` it is a switch."""

    option: str
    help: str
    metavar: str = ""
    choices: tuple[str, ...] = ()
    parse: Callable[[str], Any] = str
    is_repeated: bool = False
    # For a field of the dashboard, if it differs from the flag.
    example: str = ""
    parse_field: Callable[[str], Any] | None = None


@dataclasses.dataclass(frozen=True)
class Domain:
    """One KIND of `jaxga fit`; its name is that of its `reading`.

    Attributes:
        summary: What is measured against what.
        columns: Those of one curve, for the help.
        usual_model: The name of the model that is fitted unless the user names one.
        mendings: What its models mend in a curve unless told not to, each with its meaning.
        model_from: If users may type a model of their own, what makes it of their text.
        condition: The setting that its models vary by curve; it is parsed into a list.
    """

    reading: Reading
    summary: str
    columns: str
    usual_model: str
    flags: tuple[Flag, ...] = ()
    mendings: dict[str, str] = dataclasses.field(default_factory=dict)
    model_from: Callable[..., "BuiltIn"] | None = None
    condition: Flag | None = None

    @property
    def name(self) -> str:
        return self.reading.name

    @property
    def models(self) -> list[type["BuiltIn"]]:
        """The usual one first."""
        named = [
            each for each in subclasses(BuiltIn) if "name" in vars(each) and not is_foreign(each)
        ]
        own = [each for each in named if each.kind == self.name]
        return sorted(own, key=lambda each: each.name != self.usual_model)


class BuiltIn(Model):
    """A model that the command and the dashboard offer, with a flag or a field for each setting."""

    # What `--model` calls it, and the name of its domain.
    name: ClassVar[str] = ""
    kind: ClassVar[str] = "curve"
    # The fit of one curve depends on the others, even without `shared=`.
    shares_by_itself: ClassVar[bool] = False

    def inspect(self, data: Measurement) -> None:
        """Mend or remark on a curve of a file, where its numbers show what its header does not."""

    def fitted(self, curves: list[Measurement], **options: Any) -> Fit:
        return fit(self, curves, **options)

    def netlists(self, fits: list[Fit], name: str, **network: Any) -> list[str]:
        """Those of a batch. Only a model of a network takes `quantity` and `ports`."""
        return netlist_for_each(fits, name, **network)

    def for_data(self, data: Measurement) -> "BuiltIn":
        """The form of this model that can take a curve at all."""
        return self

    def batch_of(self, file: str, index: int) -> Hashable:
        """Curves with the same answer are fitted in one call."""
        return None

    def suited_to(self, data: Measurement) -> tuple["BuiltIn", str] | None:
        """Where the user named no model: one that these data need instead, and why."""
        return None

    def alternatives(self, data: Measurement, fit: Fit) -> list[tuple["BuiltIn", str]]:
        """And after the first fit, those to try in turn."""
        return []

    def devices(self, fits: list[Fit]) -> list[list[int]]:
        """Which of one file's fits belong together, as the entries of a matrix do."""
        return [[index] for index in range(len(fits))]

    def is_one_device(self, fit: Fit) -> bool:
        """Whether this fit holds for all curves of its batch."""
        return False

    def characteristics(self, fit: Fit) -> dict[str, Any]:
        """What else to say of a fit: JSON values, and under names ending in _text, lines."""
        return {}

    def remarks_on(self, device: list[Fit]) -> list[str]:
        return []

    def draw(self, figure: Any, fit: Fit, x: np.ndarray, y: np.ndarray, rows: np.ndarray) -> None:
        """Fill a Matplotlib figure with the fit over these `rows` of its data."""
        curve, residuals = panels(figure, 1, 2, (9, 3.8))
        grid, labels = grid_for(fit, x, 400), {"xlabel": "x", "ylabel": "y"}
        pair(curve, (x, y), (grid, np.broadcast_to(fit.predict(grid), grid.shape)), **labels)
        shade(curve, fit, grid, LEVEL, lambda x, y: (x, y))
        predicted = fit.predict(x) if fit.setup.is_pointwise else fit.predict(fit.data.x)[rows]
        residuals.axhline(0, color="C1")
        residuals.plot(x, y - predicted, "o", markersize=3.5 if len(x) < 500 else 1)
        residuals.set(xlabel="x", ylabel="residual")

    def overlaid(self, ax: Any, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Set up axes that many curves share, and give these points as they are drawn there."""
        ax.set(xlabel="x", ylabel="y")
        return x, y


def presenter(fit: Fit) -> BuiltIn:
    """The model, or for a user's own one what draws and groups any curve."""
    return fit.model if isinstance(fit.model, BuiltIn) else BuiltIn()


def panels(figure: Any, rows: int, columns: int, size: tuple[float, float]) -> list[Any]:
    figure.set_size_inches(size)
    return [axes(ax) for ax in np.ravel(figure.subplots(rows, columns))]


def pair(ax: Any, measured: Any, fitted: Any, **labels: Any) -> None:
    ax.plot(*measured, "o", markersize=3.5 if len(measured[0]) < 500 else 1, label="measured")
    ax.plot(*fitted, label="fitted")
    ax.set(**labels)
