"""Transfer functions: x is the frequency in hertz, and y the complex response."""

import collections
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Polynomial

from jaxga._core.component import count
from jaxga.fitting.curves import Curve
from jaxga.fitting.losses import Loss
from jaxga.fitting.models import poles
from jaxga.fitting.models.base import Model, Params
from jaxga.fitting.models.drawing import draw_response
from jaxga.fitting.models.inspection import check_response_form, conjugate_note
from jaxga.io.curves.measurement import Measurement
from jaxga.problem.genes import Log, Real

# How far beyond the measured band a pole may lie.
_BEYOND = 1e4
# Curves of a batch that are consulted on the order.
_CONSULTED = 8
_ORDER = "The number of poles; by default the lowest that fits about as well as any."


class TransferFunction(Model):
    kind = "transfer"
    usual_loss = "relative"
    units: ClassVar[dict[str, str]] = {"tau": "s", "frequency": "Hz"}

    def can_use(self, curve: Curve, loss: Loss) -> np.ndarray:
        return (curve.x if curve.x.ndim == 1 else curve.x[:, 0]).real >= 0

    def resolve(self, curves: Sequence[Curve], loss: Loss) -> Self:
        if not np.iscomplexobj(curves[0].y):
            raise ValueError(f"{type(self).__name__} fits a complex response, and y is real")
        super().resolve(curves, loss)
        usable = [curve for curve in curves if np.sum((curve.x > 0) & (curve.y != 0)) > 2]
        return self._settled(usable[:: max(len(usable) // _CONSULTED, 1)])

    def _settled(self, curves: Sequence[Curve]) -> Self:
        raise NotImplementedError

    def inspect(self, data: Measurement) -> None:
        check_response_form(data)
        data.notes += conjugate_note(data, getattr(self, "order", None))

    def draw(self, figure: Any, fit: Any, x: np.ndarray, y: np.ndarray) -> None:
        draw_response(figure, fit, x, y)

    def fractions(self, params: Params) -> list[tuple[Polynomial, Polynomial]]:
        """Each term's numerator and denominator in s."""
        pairs = zip(params.get("gain", ()), params.get("tau", ()), strict=True)
        return [(Polynomial([gain]), Polynomial([1, tau])) for gain, tau in pairs]

    def to_scipy(self, params: Params) -> Any:
        """The sum of the terms as a `scipy.signal.TransferFunction`."""
        from scipy import signal

        top, bottom = Polynomial([params.get("constant", 0.0)]), Polynomial([1.0])
        for numerator, denominator in self.fractions(params):
            top, bottom = top * denominator + numerator * bottom, bottom * denominator
        system = signal.TransferFunction([1.0], [1.0])
        # Set afterwards, since the constructor discards leading coefficients that look small.
        system.num = top.coef[::-1] / bottom.coef[-1]
        system.den = bottom.coef[::-1] / bottom.coef[-1]
        return system


def _band(curve: Curve) -> tuple[float, float]:
    if not (curve.x > 0).any():
        raise ValueError("a transfer function needs frequencies above 0")
    return curve.x[curve.x > 0].min() / _BEYOND, curve.x.max() * _BEYOND


def _sizes(curve: Curve) -> tuple[float, float]:
    sizes = np.abs(curve.y[curve.y != 0])
    if len(sizes) == 0:
        raise ValueError("the response is 0 everywhere")
    return sizes.min(), sizes.max()


def _first_order(x: Array, params: Params) -> tuple[Array, Array]:
    """Real and imaginary parts; real arithmetic is several times faster than complex division."""
    real = imaginary = jnp.zeros_like(x)
    for gain, tau in zip(params.get("gain", ()), params.get("tau", ()), strict=True):
        phase = 2 * jnp.pi * tau * x
        term = gain / (1 + phase**2)
        real, imaginary = real + term, imaginary - term * phase
    return real, imaginary


class FirstOrderSum(TransferFunction):
    """GOSET's `Σ gain / (1 + s tau)` with positive gains, in order of rising `tau`.

    The manual's error is `sqrt(fit.rss) / fit.points`.
    """

    order: int | None = count(None, _ORDER)

    name = "sum"
    terms = (("tau", "gain"),)

    def formula(self, x: Array, params: Params) -> Array:
        real, imaginary = _first_order(x, params)
        return real + 1j * imaginary

    def genes(self) -> dict[str, Any]:
        return {"gain": Log(1, 1, self.order or 1), "tau": Log(1, 1, self.order or 1)}

    def bounds(self, curve: Curve) -> dict[str, tuple[float, ...]]:
        (lowest, highest), (least, most) = _band(curve), _sizes(curve)
        return {
            "gain": (1e-6 * least, 10 * _BEYOND * most),
            "tau": (1 / (2 * np.pi * highest), 1 / (2 * np.pi * lowest)),
        }

    def guess(self, curve: Curve) -> Params:
        gains, taus, _ = poles.time_constants(curve, self.order or 1)
        return {"gain": np.maximum(gains, 1e-3 * _sizes(curve)[0]), "tau": taus}

    def _settled(self, curves: Sequence[Curve]) -> Self:
        def adequate(curve: Curve) -> int:
            orders = range(1, poles.highest_order(curve) + 1)
            return poles.simplest_adequate(
                [poles.time_constants(curve, order)[2] for order in orders]
            )

        return self.replace(order=self.order or max(map(adequate, curves), default=1))


class Rational(TransferFunction):
    """A stable rational function: a constant, real poles, and pairs of poles.

    `constant + Σ gain / (1 + s tau) + Σ (lowpass + bandpass u) / (1 + 2 damping u + u²)`, with
    `u = s / (2π frequency)`. Terms come in order of rising `tau` and `frequency`.
    """

    order: int | None = count(None, _ORDER)
    pairs: int | None = count(
        None, "How many of the poles form complex pairs; by default as the data suggest.", low=0
    )

    name = "rational"
    is_usual_for_kind = True
    linear = ("constant", "gain", "lowpass", "bandpass")
    terms = (("tau", "gain"), ("frequency", "damping", "lowpass", "bandpass"))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.pairs is not None and 2 * self.pairs > (self.order or 0):
            raise ValueError(
                f"Rational.pairs={self.pairs} needs an order of at least {max(2 * self.pairs, 1)}"
            )

    def formula(self, x: Array, params: Params) -> Array:
        real, imaginary = _first_order(x, params)
        sections = zip(*(params.get(name, ()) for name in self.terms[1]), strict=True)
        for frequency, damping, lowpass, bandpass in sections:
            ratio = x / frequency
            below, across = 1 - ratio**2, 2 * damping * ratio
            size = below**2 + across**2
            real += (lowpass * below + bandpass * ratio * across) / size
            imaginary += (bandpass * ratio * below - lowpass * across) / size
        return params["constant"] + real + 1j * imaginary

    def genes(self) -> dict[str, Any]:
        pairs = self.pairs or 0
        singles = (self.order or 1) - 2 * pairs
        genes: dict[str, Any] = {"constant": Real(0, 1)}
        if singles:
            genes |= {"gain": Real(0, 1, singles), "tau": Log(1, 1, singles)}
        if pairs:
            genes |= {name: Log(1, 1, pairs) for name in ("frequency", "damping")}
            genes |= {name: Real(0, 1, pairs) for name in ("lowpass", "bandpass")}
        return genes

    def bounds(self, curve: Curve) -> dict[str, tuple[float, ...]]:
        (lowest, highest), (least, most) = _band(curve), _sizes(curve)
        return dict.fromkeys(self.linear, (-(_BEYOND**3) * most, _BEYOND**3 * most, least)) | {
            "tau": (1 / (2 * np.pi * highest), 1 / (2 * np.pi * lowest)),
            "frequency": (lowest, highest),
            "damping": (
                1e-7,
                _BEYOND,
            ),  # above 1 it is two real poles, which a mixed batch may need
        }

    def guess(self, curve: Curve) -> Params | None:
        found, pairs = poles.estimate_poles(curve, self.order or 1), self.pairs or 0
        if found.error == np.inf:
            return None
        # Pairs become real poles, or the reverse, until the structure is this model's.
        by_damping = sorted(found.pairs, key=lambda pole: -pole.real / abs(pole))
        spare = [abs(pole) * factor for pole in by_damping[pairs:] for factor in (0.7, 1.4)]
        rates = sorted([*-found.real, *spare])
        sections = [(abs(pole), -pole.real / abs(pole)) for pole in by_damping[:pairs]]
        while len(sections) < pairs:
            at = int(np.argmin(np.diff(np.log(rates))))
            one, other = rates.pop(at), rates.pop(at)
            sections.append((np.sqrt(one * other), (one + other) / (2 * np.sqrt(one * other))))
        natural, damping = np.reshape(sections, (-1, 2)).T
        known = {"tau": 1 / np.array(rates), "frequency": natural / (2 * np.pi), "damping": damping}
        return {name: known.get(name, np.zeros(gene.shape)) for name, gene in self.genes().items()}

    def fractions(self, params: Params) -> list[tuple[Polynomial, Polynomial]]:
        found = super().fractions(params)
        for frequency, damping, lowpass, bandpass in zip(
            *(params.get(n, ()) for n in self.terms[1]), strict=True
        ):
            period = 1 / (2 * np.pi * frequency)
            found.append(
                (
                    Polynomial([lowpass, bandpass * period]),
                    Polynomial([1, 2 * damping * period, period**2]),
                )
            )
        return found

    def _settled(self, curves: Sequence[Curve]) -> Self:
        if self.pairs is not None:
            return self
        order = (
            self.order or max((poles.choose_poles(curve).order for curve in curves), default=1) or 1
        )
        found = collections.Counter(
            len(poles.estimate_poles(curve, order).pairs) for curve in curves
        )
        return self.replace(order=order, pairs=max(found, default=0))
