"""What a built-in model adds to a plain function."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._core.component import Component, assign, is_foreign, subclasses
from jaxga._core.modes import usual_jax
from jaxga.fitting.curves import Curve
from jaxga.fitting.details import Details
from jaxga.fitting.losses import Loss
from jaxga.fitting.models.drawing import draw_plain
from jaxga.io.curves.measurement import Measurement
from jaxga.problem.space import Space

if TYPE_CHECKING:
    from jaxga.fitting.outcome import Fit

Params = dict[str, Any]


class Model(Component):
    """A formula that knows its parameters and their bounds, so that `fit` needs nothing else.

    A subclass writes `formula` and `genes`; docs/extending.md has an example. It is callable as
    `model(x, params)`, inside or outside compiled code. A built-in one also sets `name` and `kind`,
    which puts it into `jaxga fit` and the dashboard, with a flag or a field for each setting.
    """

    is_only_called = True
    # What `jaxga fit --model` calls it, and which curves of a file it fits: "diode" or "transfer".
    name: ClassVar[str] = ""
    kind: ClassVar[str] = ""
    is_usual_for_kind: ClassVar[bool] = False

    usual_loss: ClassVar[str] = "squared"
    units: ClassVar[dict[str, str]] = {}
    # Parameters that enter linearly, which the search solves for.
    linear: ClassVar[tuple[str, ...]] = ()
    # Arrays that together describe interchangeable terms, sorted by the first of each group.
    terms: ClassVar[tuple[tuple[str, ...], ...]] = ()
    # It has a `temperature` setting, which each curve may override.
    takes_temperature: ClassVar[bool] = False
    # Its logarithmic loss gives way to one that allows for a noise floor, where `mend` sees one.
    may_have_floor: ClassVar[bool] = False
    # Its parameters hold at every temperature.
    follows_temperature: ClassVar[bool] = False

    def __call__(self, x: Any, params: Params) -> Any:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((x, params))):
            return self.formula(x, params)
        with usual_jax():
            given = {name: jnp.asarray(value, float) for name, value in params.items()}
            return np.asarray(self.formula(jnp.asarray(x, float), given))

    def formula(self, x: Array, params: Params) -> Array:
        """The value at each x, written with `jax.numpy`."""
        raise NotImplementedError

    def genes(self) -> dict[str, Any]:
        """The kind and shape of each parameter; the bounds hold unless `bounds` gives others."""
        raise NotImplementedError

    def bounds(self, curve: Curve) -> dict[str, tuple[float, ...]]:
        """(low, high) of each parameter; a third number is the size below which a sign may turn."""
        return {}

    def resolve(self, curves: Sequence[Curve], loss: Loss) -> Self:
        """This model with its open choices, such as the order, settled from the data."""
        if any(curve.x.ndim != 1 or np.iscomplexobj(curve.x) for curve in curves):
            raise ValueError(f"{type(self).__name__} takes one real x for each point")
        return self

    def resolve_with(
        self,
        curves: Sequence[Curve],
        loss: Loss,
        shared: Sequence[str] | None,
        details: Sequence[Details],
    ) -> tuple[Self, Sequence[str]]:
        """`resolve`, and the names of the shared parameters, for a model that has a say in them."""
        return self.resolve(curves, loss), shared or ()

    def at(self, temperature: Any) -> Self:
        """This model at one curve's temperature."""
        return assign(self, "temperature", temperature) if self.takes_temperature else self

    def mend(
        self, curves: Sequence[Curve], details: list[Details], allowed: Collection[str]
    ) -> list[Details]:
        """The details of each curve, with what must be done to it before it is fitted."""
        return details

    def loss_for(self, curves: Sequence[Curve]) -> str:
        """The loss of the resolved model, where the user named none."""
        return self.usual_loss

    def is_direct(self, loss: Loss, shared: Sequence[str]) -> bool:
        """Whether to fit by its own `solve` and `with_derivatives`; see fitting/direct.py."""
        return False

    def likely_cause(self, curve: Curve) -> str:
        """Of a poor fit to this curve, or ""."""
        return ""

    def alternative(self, data: Measurement, fit: "Fit | None") -> "Model | None":
        """A model to try instead where the user named none: before the fit, and again after it."""
        return None

    def derived(self, params: Params) -> dict[str, np.ndarray]:
        """Figures that follow from NumPy parameters, which have a leading axis."""
        return {}

    def netlist(self, params: Params, name: str) -> list[str]:
        """The lines that define it for SPICE."""
        raise ValueError(f"SPICE has no element for {type(self).__name__}")

    def can_use(self, curve: Curve, loss: Loss) -> np.ndarray | bool:
        """Whether the model is defined at each row, for this loss; rows of many curves may come."""
        return True

    def guess(self, curve: Curve) -> Params | None:
        """A first point for the search to try."""
        return None

    def axes(self, data: Measurement) -> tuple[np.ndarray, np.ndarray]:
        """The model's x and y, from a curve of a file."""
        return data.x, data.y

    def inspect(self, data: Measurement) -> None:
        """Mend or remark on a curve of a file, where its numbers show what its header does not."""

    def draw(self, figure: Any, fit: "Fit", x: np.ndarray, y: np.ndarray) -> None:
        """Fill a Matplotlib figure with the fit over its data."""
        draw_plain(figure, fit, x, y)

    def canonical_order(
        self, space: Space, values: np.ndarray, declared: Collection[str], shared: Collection[str]
    ) -> np.ndarray:
        """For each row of flat parameters, the permutation that sorts the terms.

        The user gave bounds for the `declared` parameters, and the `shared` ones must stay aligned.
        """
        order = np.tile(np.arange(space.size), (len(values), 1))
        slots = {slot.name: slot for slot in space.slots}
        for group in self.terms:
            if group[0] in slots:
                names = space.names[slots[group[0]].columns]
                is_tied = any(name.partition("[")[0] in group for name in shared)
                if is_tied and not set(names) <= set(shared):
                    continue
                sequence = np.argsort(values[:, slots[group[0]].columns], kind="stable")
                for name in group:
                    order[:, slots[name].columns] = slots[name].start + sequence
        return order


def built_in_models(kind: str | None = None) -> list[type[Model]]:
    """Those that the command and the dashboard offer, the usual one of each kind first."""
    named = [each for each in subclasses(Model) if vars(each).get("name") and not is_foreign(each)]
    ordered = sorted(named, key=lambda each: (each.kind, not vars(each).get("is_usual_for_kind")))
    return [each for each in ordered if kind in (None, each.kind)]
