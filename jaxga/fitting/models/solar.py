"""A lit cell's figures of merit. The current is explicit in the junction's voltage."""

from collections.abc import Callable

import numpy as np

from jaxga.fitting.models.base import Params


def figures_of_merit(
    saturations: list[np.ndarray], slopes: list[np.ndarray], params: Params
) -> dict[str, np.ndarray]:
    light, series, leak = params["Iph"], params["Rs"], 1 / params["Rsh"]
    junctions = list(zip(saturations, slopes, strict=True))

    def amps(junction: np.ndarray) -> np.ndarray:
        return light - leak * junction - sum(i * np.expm1(junction / s) for i, s in junctions)

    def volts(junction: np.ndarray) -> np.ndarray:
        return junction - series * amps(junction)

    def power_slope(junction: np.ndarray) -> np.ndarray:
        conductance = leak + sum(i / s * np.exp(junction / s) for i, s in junctions)
        return amps(junction) * (1 + series * conductance) - volts(junction) * conductance

    open_circuit = _falls_to_zero(amps, slopes[0] * np.log1p(light / saturations[0]))
    short_circuit = amps(_falls_to_zero(lambda junction: -volts(junction), open_circuit))
    best = _falls_to_zero(power_slope, open_circuit)
    power = volts(best) * amps(best)
    return {
        "Voc": open_circuit,
        "Isc": short_circuit,
        "Vmp": volts(best),
        "Imp": amps(best),
        "Pmax": power,
        "FF": power / (open_circuit * short_circuit),
    }


def _falls_to_zero(function: Callable[[np.ndarray], np.ndarray], high: np.ndarray) -> np.ndarray:
    """By bisection between 0 and `high`, for all cells at once."""
    low = np.zeros_like(high)
    for _ in range(56):
        middle = (low + high) / 2
        is_before = function(middle) > 0
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    return (low + high) / 2
