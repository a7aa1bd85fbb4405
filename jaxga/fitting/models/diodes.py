"""What all models of an I-V curve share, and the GOSET manual's diode; in volts and amperes."""

from collections.abc import Collection, Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._former import moved_to
from jaxga.fitting.curves import Curve
from jaxga.fitting.details import Details
from jaxga.fitting.losses import Loss, parse_loss
from jaxga.fitting.models import sweeps
from jaxga.fitting.models.base import Model, Params
from jaxga.fitting.models.drawing import draw_diode
from jaxga.fitting.models.inspection import check_column_order, unit_notes
from jaxga.io.curves.measurement import Measurement
from jaxga.problem.genes import Log, Real


class DiodeModel(Model):
    kind = "diode"
    # The current is that which a lit cell delivers.
    is_lit: ClassVar[bool] = False
    # x is the current and y the voltage.
    is_inverse: ClassVar[bool] = False

    def inspect(self, data: Measurement) -> None:
        check_column_order(data)
        data.notes += unit_notes(data)

    def draw(self, figure: Any, fit: Any, x: np.ndarray, y: np.ndarray, marks: Any = None) -> None:
        draw_diode(figure, fit, x, y, marks or {})

    def resolve(self, curves: Sequence[Curve], loss: Loss) -> Self:
        if np.iscomplexobj(curves[0].y):
            raise ValueError(f"{type(self).__name__} fits real data, and y is complex")
        return super().resolve(curves, loss)

    def mend(
        self, curves: Sequence[Curve], details: list[Details], allowed: Collection[str]
    ) -> list[Details]:
        self.resolve(curves, parse_loss(self.usual_loss))
        turn = slice(None, None, -1 if self.is_inverse else 1)
        curves = [Curve(y, x, weights) for x, y, weights in curves] if self.is_inverse else curves
        mended, traits = list(details), {"is_lit_model": self.is_lit, "has_shunt": self.has_shunt}
        with np.errstate(all="ignore"):
            for index in range(len(curves)) if self.is_lit else sweeps.doubtful(curves):
                found = sweeps.mended(curves[index], details[index], allowed, **traits)
                mended[index] = found.noting(signs=found.signs[turn])
        return mended

    def likely_cause(self, curve: Curve) -> str:
        if not (self.is_lit or self.is_inverse or self.has_shunt):
            if sweeps.is_leaky(sweeps.Sweep.of(curve)):
                return "the lowest currents follow Ohm's law, as with a shunt"
            return "the curve may have a second slope, as the double-diode model has"
        return ""

    @property
    def has_shunt(self) -> bool:
        return "Rsh" in self.genes()


class PowerDiode(DiodeModel):
    """The GOSET manual's `v = a i + (b i)^c`: x is the current, and y the voltage.

    Its usual loss is the manual's, so `fit.cost / fit.points` is the manual's error.
    """

    name = "power"
    usual_loss = "relative-absolute"
    is_inverse = True
    units: ClassVar[dict[str, str]] = {"a": "ohm", "b": "1/A"}

    def formula(self, x: Array, params: Params) -> Array:
        # With exp and log, so that the gradient at no current is 0 and not NaN.
        junction = jnp.exp(params["c"] * jnp.log(params["b"] * jnp.where(x == 0, 1, x)))
        return params["a"] * x + jnp.where(x == 0, 0, junction)

    def genes(self) -> dict[str, Any]:
        return {"a": Real(0, 1), "b": Log(1, 1), "c": Log(1, 1)}

    def axes(self, data: Measurement) -> tuple[np.ndarray, np.ndarray]:
        return data.y, data.x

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


__getattr__ = moved_to("fitting.models.junction_models", "Shockley", "SolarCell")
