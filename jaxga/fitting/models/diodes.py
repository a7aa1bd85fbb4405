"""Diodes and solar cells, in volts and amperes."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._core.component import count, number, option
from jaxga.fitting.curves import Curve
from jaxga.fitting.losses import Loss
from jaxga.fitting.models.base import Model, Params
from jaxga.fitting.models.drawing import draw_diode
from jaxga.fitting.models.inspection import check_column_order
from jaxga.io.curves.measurement import Measurement
from jaxga.problem.genes import Log, Real

_VOLTS_PER_KELVIN = 1.380649e-23 / 1.602176634e-19
_LEAST_IDEALITY = 0.3


class DiodeModel(Model):
    kind = "diode"

    def inspect(self, data: Measurement) -> None:
        check_column_order(data)

    def draw(self, figure: Any, fit: Any, x: np.ndarray, y: np.ndarray) -> None:
        draw_diode(figure, fit, x, y, is_inverse=False, shows_power=False)

    def resolve(self, curves: Sequence[Curve], loss: Loss) -> Self:
        if np.iscomplexobj(curves[0].y):
            raise ValueError(f"{type(self).__name__} fits real data, and y is complex")
        return super().resolve(curves, loss)


class PowerDiode(DiodeModel):
    """The GOSET manual's `v = a i + (b i)^c`: x is the current, and y the voltage.

    Its usual loss is the manual's, so `fit.cost / fit.points` is the manual's error.
    """

    name = "power"
    usual_loss = "relative-absolute"
    units: ClassVar[dict[str, str]] = {"a": "ohm", "b": "1/A"}

    def formula(self, x: Array, params: Params) -> Array:
        # With exp and log, so that the gradient at no current is 0 and not NaN.
        junction = jnp.exp(params["c"] * jnp.log(params["b"] * jnp.where(x == 0, 1, x)))
        return params["a"] * x + jnp.where(x == 0, 0, junction)

    def genes(self) -> dict[str, Any]:
        return {"a": Real(0, 1), "b": Log(1, 1), "c": Log(1, 1)}

    def axes(self, data: Measurement) -> tuple[np.ndarray, np.ndarray]:
        return data.y, data.x

    def draw(self, figure: Any, fit: Any, x: np.ndarray, y: np.ndarray) -> None:
        draw_diode(figure, fit, x, y, is_inverse=True, shows_power=False)

    def can_use(self, curve: Curve, loss: Loss) -> np.ndarray:
        return curve.x > 0 if loss.kind == "log" else curve.x >= 0

    def bounds(self, curve: Curve) -> dict[str, tuple[float, ...]]:
        amps, volts = curve.x.max(), np.abs(curve.y).max()
        # The smallest exponent is 0.01, and (b i)^0.01 equals v only if b i is v^100.
        reach = np.clip(np.array([volts / 3, volts]) ** 100, 1e-100, 1e100)
        return {
            "a": (0, 2 * volts / amps),
            "b": (min(reach[0], 1e-6) / amps, max(reach[1], 1e6) / amps),
            "c": (0.01, 2),
        }


@jax.custom_jvp
def _finer_if_differentiated(rough: Array, fine: Array) -> Array:
    """A starting point for a Newton step, with no derivative of its own.

    The step squares the start's error in the value but not in the gradient, so the finer start,
    which costs another step, is used only where a gradient is asked for.
    """
    return rough


@_finer_if_differentiated.defjvp
def _finer(estimates: tuple[Array, Array], _: Any) -> tuple[Array, Array]:
    fine = jnp.where(jnp.isfinite(estimates[1]), estimates[1], estimates[0])
    return lax.stop_gradient(fine), jnp.zeros_like(fine)


def junction_current(
    volts: Array, saturation: Array, slope: Array, series: Array, leak: Array
) -> Array:
    """Solve `I = Is (exp(Vj / slope) - 1) + leak Vj`, where `Vj = V - I Rs`, without overflow.

    The closed form needs Lambert's W of a huge exponential, so its logarithm is iterated on, in
    float32, whose logarithms vectorise. One Newton step in float64 squares the error, and alone
    carries the gradient, which then holds even at Rs = 0.
    """
    total_slope, log_saturation = slope * (1 + series * leak), jnp.log(saturation)

    def diode(exponent: Array) -> Array:
        near = jnp.clip(exponent, -0.1, 0.1)
        taylor = near  # the series of expm1, as that function costs several times more
        for order in range(9, 1, -1):
            taylor = near + taylor * near * (1 / order)
        whole = jnp.exp(exponent + log_saturation) - saturation
        return jnp.where(jnp.abs(exponent) < 0.1, saturation * taylor, whole)

    ideal = lax.stop_gradient((volts + saturation * series) / total_slope)
    offset = lax.stop_gradient(log_saturation + jnp.log(series / total_slope))
    z = jnp.clip(ideal + offset, -80, 1e30).astype(jnp.float32)
    soft = jnp.logaddexp(z, 0)
    omega = soft * (1 - jnp.log1p(soft) / (2 + soft))  # within 2% (Winitzki, 2003)
    for _ in range(2):
        omega *= (1 + z - jnp.log(omega)) / (1 + omega)
    rough = jnp.where(omega > 1, jnp.log(omega) - offset, ideal - omega)

    def newton(exponent: Array) -> tuple[Array, Array, Array]:
        current = diode(exponent)
        growth = lax.stop_gradient(current + saturation)
        gain = lax.stop_gradient(total_slope + series * growth)
        return current, growth, (total_slope * exponent + series * current - volts) / gain

    exponent = _finer_if_differentiated(rough, rough - newton(rough)[2])
    current, growth, step = newton(exponent)
    solved = current - growth * step + leak * slope * (exponent - step)
    return jnp.where(current == jnp.inf, jnp.inf, solved)


class Shockley(DiodeModel):
    """`I = Is (exp((V - I Rs) / (n Vt)) - 1)`, plus `(V - I Rs) / Rsh` with a shunt.

    x is the voltage and y the current. The usual loss compares logarithms of the forward current.
    """

    shunt: bool = option(False, "Include a resistance in parallel with the junction.")
    temperature: float = number(300.0, "In kelvin; it sets the thermal voltage Vt.", low=1)

    name = "shockley"
    is_usual_for_kind = True
    usual_loss = "log"
    units: ClassVar[dict[str, str]] = {"Is": "A", "Rs": "ohm", "Rsh": "ohm"}

    def formula(self, x: Array, params: Params) -> Array:
        slope = params["n"] * _VOLTS_PER_KELVIN * self.temperature
        return junction_current(
            x, params["Is"], slope, params["Rs"], 1 / params["Rsh"] if self.shunt else jnp.zeros(())
        )

    def genes(self) -> dict[str, Any]:
        return {"Is": Log(1, 1), "n": Log(1, 1), "Rs": Real(0, 1)} | (
            {"Rsh": Log(1, 1)} if self.shunt else {}
        )

    def can_use(self, curve: Curve, loss: Loss) -> np.ndarray | bool:
        return curve.x > 0 if loss.kind == "log" else True

    def bounds(self, curve: Curve) -> dict[str, tuple[float, ...]]:
        volts, amps = curve.x.max(), curve.y.max()
        if volts <= 0 or amps <= 0:
            raise ValueError("a diode fit needs points with positive voltage and current")
        least = np.abs(curve.y[curve.y != 0]).min()
        shunt = {"Rsh": (volts / amps, 1e4 * np.abs(curve.x).max() / least)}
        return _junction_bounds(volts, amps, _VOLTS_PER_KELVIN * self.temperature) | shunt


def _junction_bounds(volts: float, amps: float, thermal: float) -> dict[str, tuple[float, ...]]:
    deepest = min(volts / (_LEAST_IDEALITY * thermal), 200)
    return {
        "Is": (amps * np.exp(-deepest - 10), amps),
        "n": (_LEAST_IDEALITY, max(10, volts / thermal)),
        "Rs": (0, 1.5 * volts / amps, 1e-3 * volts / amps),
    }


class SolarCell(DiodeModel):
    """The single-diode model: the photocurrent `Iph` less that of a Shockley diode with a shunt.

    x is the voltage and y the current, positive while the cell delivers power.
    """

    cells: int = count(1, "Cells in series; n is that of one cell.")
    temperature: float = number(300.0, "In kelvin; it sets the thermal voltage Vt.", low=1)

    name = "solar"
    units: ClassVar[dict[str, str]] = Shockley.units | {"Iph": "A"}

    def formula(self, x: Array, params: Params) -> Array:
        slope = params["n"] * self.cells * _VOLTS_PER_KELVIN * self.temperature
        biased = x + params["Iph"] * params["Rs"]
        return params["Iph"] - junction_current(
            biased, params["Is"], slope, params["Rs"], 1 / params["Rsh"]
        )

    def genes(self) -> dict[str, Any]:
        return {"Iph": Real(0, 1)} | Shockley(shunt=True).genes()

    def inspect(self, data: Measurement) -> None:
        is_whole = np.isfinite(data.x) & np.isfinite(data.y)
        if is_whole.sum() > 2 and data.y[is_whole][np.abs(data.x[is_whole]).argmin()] < 0:
            data.y = -data.y
            data.notes.append("the current is negative at short circuit, so its sign was reversed")

    def draw(self, figure: Any, fit: Any, x: np.ndarray, y: np.ndarray) -> None:
        draw_diode(figure, fit, x, y, is_inverse=False, shows_power=True)

    def bounds(self, curve: Curve) -> dict[str, tuple[float, ...]]:
        volts, amps = curve.x.max(), curve.y[np.abs(curve.x).argmin()]
        if volts <= 0 or amps <= 0:
            raise ValueError("a solar cell's current must be positive at short circuit")
        junction = _junction_bounds(volts, amps, self.cells * _VOLTS_PER_KELVIN * self.temperature)
        return junction | {
            "Iph": (amps / 2, 2 * amps),
            "Rsh": (0.1 * volts / amps, 1e7 * volts / amps),
        }
