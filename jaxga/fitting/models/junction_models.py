"""Diodes and solar cells that are junctions with a series resistance, as SPICE's are."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._core.component import count, number, option
from jaxga.fitting.curves import Curve
from jaxga.fitting.details import Details
from jaxga.fitting.losses import Loss
from jaxga.fitting.models import junction_cards, solar, sweeps
from jaxga.fitting.models.base import Model, Params
from jaxga.fitting.models.diodes import DiodeModel
from jaxga.fitting.models.junctions import VOLTS_PER_KELVIN, junction_current, junctions_current
from jaxga.io.curves.measurement import Measurement
from jaxga.problem.genes import Log, Real
from jaxga.problem.space import Space

if TYPE_CHECKING:
    from jaxga.fitting.outcome import Fit

_LEAST_IDEALITY = 0.3
_TEMPERATURE = "In kelvin; it sets the thermal voltage Vt."
_SHUNT = "Include a resistance in parallel with the junction."
_CELLS = "Cells in series; n is that of one cell."


class JunctionModel(DiodeModel):
    """x is the voltage and y the current. A subclass has a `temperature`, and may have `cells`."""

    takes_temperature = True
    units: ClassVar[dict[str, str]] = (
        dict.fromkeys(("Is", "Is1", "Is2", "Iph", "Isc", "Imp"), "A")
        | dict.fromkeys(("Voc", "Vmp"), "V")
        | {"Rs": "ohm", "Rsh": "ohm", "Pmax": "W", "Eg": "eV"}
    )
    # What follows Is and n in the names of each junction's parameters.
    suffixes: ClassVar[tuple[str, ...]] = ("",)

    @property
    def thermal(self) -> Any:
        """The thermal voltage of all cells together."""
        return vars(self).get("cells", 1) * VOLTS_PER_KELVIN * vars(self)["temperature"]

    def junctions(self, params: Params) -> tuple[list[Any], list[Any]]:
        """The saturation current of each, and the voltage over which its current grows e-fold."""
        return (
            [params[f"Is{each}"] for each in self.suffixes],
            [params[f"n{each}"] * self.thermal for each in self.suffixes],
        )

    def formula(self, x: Array, params: Params) -> Array:
        (saturations, slopes), series = self.junctions(params), params["Rs"]
        leak = 1 / params["Rsh"] if self.has_shunt else jnp.zeros(())
        volts = x + params["Iph"] * series if self.is_lit else x
        if len(slopes) == 1:
            dark = junction_current(volts, saturations[0], slopes[0], series, leak)
        else:
            dark = junctions_current(volts, saturations, slopes, series, leak)
        return params["Iph"] - dark if self.is_lit else dark

    def genes(self) -> dict[str, Any]:
        genes: dict[str, Any] = {"Iph": Real(0, 1)} if self.is_lit else {}
        genes |= {name + each: Log(1, 1) for each in self.suffixes for name in ("Is", "n")}
        return genes | {"Rs": Real(0, 1)} | ({"Rsh": Log(1, 1)} if self.has_shunt else {})

    @property
    def has_shunt(self) -> bool:
        return self.is_lit or vars(self)["shunt"]

    def can_use(self, curve: Curve, loss: Loss) -> np.ndarray | bool:
        return curve.x > 0 if loss.kind == "log" and not self.is_lit else True

    def bounds(self, curve: Curve) -> dict[str, tuple[float, ...]]:
        volts = curve.x.max()
        amps = curve.y[np.abs(curve.x).argmin()] if self.is_lit else curve.y.max()
        if volts <= 0 or amps <= 0:
            raise ValueError(
                "a solar cell's current must be positive at short circuit"
                if self.is_lit
                else "a diode fit needs points with positive voltage and current"
            )
        deepest = min(volts / (_LEAST_IDEALITY * self.thermal), 200)
        found: dict[str, tuple[float, ...]] = {"Rs": (0, 1.5 * volts / amps, 1e-3 * volts / amps)}
        for each in self.suffixes:
            found[f"Is{each}"] = amps * np.exp(-deepest - 10), amps
            found[f"n{each}"] = _LEAST_IDEALITY, max(10, volts / self.thermal)
        if self.is_lit:
            found |= {"Iph": (amps / 2, 2 * amps), "Rsh": (0.1 * volts / amps, 1e7 * volts / amps)}
        elif self.has_shunt:
            least = np.abs(curve.y[curve.y != 0]).min()
            found["Rsh"] = volts / amps, 1e4 * np.abs(curve.x).max() / least
        return found

    def canonical_order(
        self, space: Space, values: np.ndarray, declared: Collection[str], shared: Collection[str]
    ) -> np.ndarray:
        order, names = super().canonical_order(space, values, (), ()), ["Is1", "n1", "Is2", "n2"]
        if len(self.suffixes) == 2 and not {*declared, *shared} & set(names):
            places = np.array([space.names.index(name) for name in names])
            is_swapped = values[:, places[1]] > values[:, places[3]]
            order[:, places] = np.where(is_swapped[:, None], np.roll(places, 2), places)
        return order

    def netlist(self, params: Params, name: str) -> list[str]:
        kelvin = vars(self)["temperature"]
        saturations, slopes = self.junctions(params)
        idealities = [slope / (VOLTS_PER_KELVIN * kelvin) for slope in slopes]
        advice = f"* It holds at {kelvin:g} K, so simulate with .temp {kelvin - 273.15:.10g}"
        return [advice, *junction_cards.cards(name, saturations, idealities, params, kelvin)]


class DarkDiode(JunctionModel):
    usual_loss = "log"
    may_have_floor = True


class LitCell(JunctionModel):
    is_lit = True

    def derived(self, params: Params) -> dict[str, np.ndarray]:
        return solar.figures_of_merit(*self.junctions(params), params)


class Shockley(DarkDiode):
    """`I = Is (exp((V - I Rs) / (n Vt)) - 1)`, plus `(V - I Rs) / Rsh` with a shunt.

    x is the voltage and y the current. The usual loss compares logarithms of the current, and
    allows for a noise floor if the curve has one.
    """

    shunt: bool = option(False, _SHUNT)
    temperature: float = number(300.0, _TEMPERATURE, low=1)

    name = "shockley"
    is_usual_for_kind = True

    def alternative(self, data: Measurement, fit: "Fit | None") -> Model | None:
        if len((sweep := sweeps.Sweep.of(Curve(data.x, data.y, np.ones(len(data.x))))).rows) < 5:
            return None
        with np.errstate(all="ignore"):
            if sweeps.no_diode(sweep):
                return None
            *signs, is_lit = sweeps.polarity(sweep)
            if fit is None:
                return SolarCell(temperature=self.temperature) if is_lit else None
            is_doubtful = fit.is_poor or (fit.details.knee > 0 and not self.shunt)
            if is_doubtful and sweeps.is_leaky(sweep.signed(*signs)):
                return self.replace(shunt=True)
        return None


class SolarCell(LitCell):
    """The single-diode model: the photocurrent `Iph` less that of a Shockley diode with a shunt.

    x is the voltage and y the current, positive while the cell delivers power. `fit.derived` has
    Voc, Isc, Vmp, Imp, Pmax and the fill factor FF.
    """

    cells: int = count(1, _CELLS)
    temperature: float = number(300.0, _TEMPERATURE, low=1)

    name = "solar"


class DoubleDiode(DarkDiode):
    """Two Shockley junctions behind one `Rs`: `Is1` and `n1`, and `Is2` and the larger `n2`."""

    shunt: bool = option(False, _SHUNT)
    temperature: float = number(300.0, _TEMPERATURE, low=1)

    name = "double"
    suffixes = ("1", "2")


class DoubleSolarCell(LitCell):
    """`SolarCell` with the two junctions of `DoubleDiode`."""

    cells: int = count(1, _CELLS)
    temperature: float = number(300.0, _TEMPERATURE, low=1)

    name = "double-solar"
    suffixes = ("1", "2")


class ThermalDiode(DarkDiode):
    """`Shockley` with SPICE's temperature law, for curves of one diode at several temperatures.

    At T the saturation current is `Is (T / Tn)^(xti / n) exp((T / Tn - 1) Eg / (n Vt))`, where Tn
    is the nominal temperature and Eg the band gap in eV. All curves share all parameters, unless
    `shared=` says otherwise.
    """

    shunt: bool = option(False, _SHUNT)
    temperature: float = number(300.0, _TEMPERATURE, low=1)
    nominal: float = number(300.15, "The temperature at which Is holds, in kelvin.", low=1)
    xti: float = number(3.0, "The exponent of T: 3 for a pn junction, 2 for a Schottky one.", -99)

    name = "thermal"
    follows_temperature = True

    def junctions(self, params: Params) -> tuple[list[Any], list[Any]]:
        ratio = self.temperature / self.nominal
        exponent = self.xti * jnp.log(ratio) + (ratio - 1) * params["Eg"] / self.thermal
        return [params["Is"] * jnp.exp(exponent / params["n"])], [params["n"] * self.thermal]

    def genes(self) -> dict[str, Any]:
        return super().genes() | {"Eg": Real(0.05, 7)}

    def bounds(self, curve: Curve) -> dict[str, tuple[float, ...]]:
        found = super().bounds(curve)
        # The curve bounds the saturation current at its own temperature, not at the nominal one.
        reach = np.exp(min(abs(self.temperature / self.nominal - 1) * 2 / self.thermal, 100))
        return found | {"Is": (found["Is"][0] / reach, found["Is"][1] * reach)}

    def resolve_with(
        self,
        curves: Sequence[Curve],
        loss: Loss,
        shared: Sequence[str] | None,
        details: Sequence[Details],
    ) -> tuple[Self, Sequence[str]]:
        return self.resolve(curves, loss), list(self.genes()) if shared is None else shared

    def netlist(self, params: Params, name: str) -> list[str]:
        law = {"EG": params["Eg"], "XTI": self.xti}
        return junction_cards.cards(name, [params["Is"]], [params["n"]], params, self.nominal, law)
