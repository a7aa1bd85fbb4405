"""One diode at several temperatures, by the laws that SPICE uses."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxga._core.component import assign, number, option
from jaxga.domains.diodes.junctions import cards
from jaxga.domains.diodes.models import SHUNT_HELP, TEMPERATURE_HELP, DarkDiode
from jaxga.fitting.curves import Curve
from jaxga.fitting.jobs import conditions_of
from jaxga.fitting.model import Params
from jaxga.fitting.outcome import Fit
from jaxga.fitting.request import FitRequest
from jaxga.problem.genes import Real

_USUAL_XTI = 3.0
_OPEN = (None, False, True)
# XTI counts as determined within this, and TRS if Rs is within this share at every temperature.
_XTI_ERROR, _RS_ERROR = 1.0, 0.1
_KELVIN_APART = 5.0


class ThermalDiode(DarkDiode):
    """`Shockley` with SPICE's temperature laws, for curves of one diode at several temperatures.

    At T the saturation current is `Is (T / Tn)^(XTI / n) exp((T / Tn - 1) Eg / (n Vt))`, where Tn
    is the nominal temperature and Eg the band gap in eV. The resistance is
    `Rs (1 + TRS (T - Tn))`. All curves share all parameters, unless `shared=` says otherwise.
    """

    shunt: bool = option(False, SHUNT_HELP)
    temperature: float = number(300.0, TEMPERATURE_HELP, low=1, unit="kelvin")
    nominal: float = number(
        300.15, "The temperature at which Is holds, in kelvin.", low=1, unit="kelvin"
    )
    xti: float = number(
        _USUAL_XTI, "XTI if it is not fitted: 3 for a pn junction, 2 for a Schottky one.", -99
    )
    fit_xti: bool | None = option(
        None, "By default XTI is fitted if it is not given and the data determine it.", _OPEN
    )
    fit_trs: bool | None = option(
        None, "By default TRS is fitted if the data determine it, and is otherwise 0.", _OPEN
    )

    name, shares_by_itself = "thermal", True

    def __post_init__(self) -> None:
        if self.fit_xti is None and self.xti is not _USUAL_XTI:  # even a 3 that the caller gave
            vars(self)["fit_xti"] = False
        super().__post_init__()

    def junctions(self, params: Params) -> tuple[list[Any], list[Any]]:
        ratio = self.temperature / self.nominal
        exponent = (
            params.get("XTI", self.xti) * jnp.log(ratio) + (ratio - 1) * params["Eg"] / self.thermal
        )
        return [params["Is"] * jnp.exp(exponent / params["n"])], [params["n"] * self.thermal]

    def series(self, params: Params) -> Any:
        if "TRS" not in params:
            return params["Rs"]
        return params["Rs"] * jnp.maximum(
            1 + params["TRS"] * (self.temperature - self.nominal), 1e-6
        )

    def genes(self) -> dict[str, Any]:
        genes = super().genes() | {"Eg": Real(0.05, 7)}
        genes |= {"XTI": Real(-20, 40)} if self.fit_xti else {}
        return genes | ({"TRS": Real(-0.03, 0.03)} if self.fit_trs else {})

    def bounds(self, curve: Curve) -> dict[str, tuple[Any, ...]]:
        found = super().bounds(curve)
        # The curve bounds the saturation current at its own temperature, not at the nominal one.
        reach = np.exp(np.minimum(abs(self.temperature / self.nominal - 1) * 2 / self.thermal, 100))
        return found | {"Is": (found["Is"][0] / reach, found["Is"][1] * reach)}

    def conduct(self, request: FitRequest, usual: Callable[[FitRequest], Fit]) -> Fit:
        """Each open law is fitted given temperatures enough, and kept if it is determined."""
        kelvins = np.unique(conditions_of(self, request.details))
        levels = 1 + int(np.sum(np.diff(kelvins) > _KELVIN_APART)) * (request.shared is None)
        named = {*(request.declared or ()), *(request.shared or ())}

        def fitted(has_xti: bool, has_trs: bool) -> Fit:
            model = assign(assign(self, "fit_xti", bool(has_xti)), "fit_trs", bool(has_trs))
            shared = list(model.genes()) if request.shared is None else request.shared
            return DarkDiode.conduct(model, request._replace(model=model, shared=shared), usual)

        given = [
            True if n in named else each
            for n, each in (("XTI", self.fit_xti), ("TRS", self.fit_trs))
        ]
        wanted = [
            levels >= least if each is None else each
            for each, least in zip(given, (3, 2), strict=True)
        ]
        fit = fitted(*wanted)
        if not (fit.cost < np.inf).any() or request.driver.should_halt():
            return fit
        best, span = fit[int(np.argmax(fit.cost < np.inf))], np.abs(kelvins - self.nominal).max()
        laws = ("XTI", (0, 10), _XTI_ERROR), ("TRS", (-1, 1), _RS_ERROR / (span + 1e-9))
        kept = [
            has and (each or _is_determined(best, *law))
            for has, each, law in zip(wanted, given, laws, strict=True)
        ]
        fit = fit if kept == wanted else fitted(*kept)
        if given[0] is None and not kept[0] and levels > 1:
            remark = (
                f"these data do not determine XTI, so it is {self.xti:g}, which the error of Eg "
                "takes "
                "as exact; see --xti"
            )
            fit = dataclasses.replace(
                fit, details=np.array([each.noting(remark) for each in fit.details])
            )
        return fit

    def is_one_device(self, fit: Fit) -> bool:
        return set(fit.shared) == set(fit.names)

    def netlists(self, fits: list[Fit], name: str, **network: Any) -> list[str]:
        return super().netlists(fits[:1] if self.is_one_device(fits[0]) else fits, name, **network)

    def netlist(self, params: Params, name: str) -> list[str]:
        law = {"EG": params["Eg"], "XTI": params.get("XTI", self.xti)}
        return cards(name, [params["Is"]], [params["n"]], params, self.nominal, law)


def _is_determined(fit: Fit, name: str, sound: tuple[float, float], most: float) -> bool:
    """Closely, and at a `sound` value. Any other comes from a misfit or a wrong thermometer."""
    place = fit.names.index(name)
    error, value = fit.errors[place], fit.values[place]
    is_close = error < most or (name == "TRS" and abs(value) > 4 * error)
    return bool(is_close and sound[0] - 2 * error < value < sound[1] and not fit.at_bound[place])
