"""Junctions for SPICE: one `.model` card where that is enough, and otherwise a subcircuit."""

from collections.abc import Mapping, Sequence

from jaxga.fitting.models.base import Params
from jaxga.fitting.models.netlist import Subcircuit, spelt

# ngspice raises a smaller saturation current to this; an area factor gets round that.
_LEAST_CURRENT = 1e-28


def cards(
    name: str,
    saturations: Sequence[float],
    idealities: Sequence[float],
    params: Params,
    kelvin: float,
    law: Mapping[str, float] | None = None,
) -> list[str]:
    def card(model: str, saturation: float, ideality: float, **more: float) -> str:
        settings = {"IS": saturation, "N": ideality, **more, **(law or {}), "TNOM": kelvin - 273.15}
        return f".model {model} D({' '.join(f'{k}={spelt(v)}' for k, v in settings.items())})"

    if len(saturations) == 1 and "Rsh" not in params and saturations[0] >= _LEAST_CURRENT:
        return [card(name, saturations[0], idealities[0], RS=params["Rs"])]
    net, junction, models = Subcircuit(name, "anode", "cathode"), "anode", []
    if params["Rs"] > 0:
        net.add("R", "anode", junction := net.node(), params["Rs"])
    for number, (saturation, ideality) in enumerate(zip(saturations, idealities, strict=True), 1):
        area = min(saturation / (100 * _LEAST_CURRENT), 1)
        net.add("D", junction, "cathode", f"junction{number}", f"area={spelt(area)}")
        models.append(card(f"junction{number}", saturation / area, ideality))
    if "Rsh" in params:
        net.add("R", junction, "cathode", params["Rsh"])
    if "Iph" in params:
        net.add("I", "cathode", junction, params["Iph"])
    return net.closed(*models)
