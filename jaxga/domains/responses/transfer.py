"""Transfer functions: x is the frequency in hertz, and y the complex response."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Polynomial

from jaxga._core.component import count
from jaxga.domains import base
from jaxga.domains.base import BuiltIn, pair
from jaxga.domains.responses import networks, structure
from jaxga.domains.responses.projection import POLES
from jaxga.domains.responses.reading import check_response_form, conjugate_note
from jaxga.domains.responses.structure import is_conjugated
from jaxga.fitting.batch import FitRequest, Method, fit_request
from jaxga.fitting.curves import Curve
from jaxga.fitting.jobs import usable_parts
from jaxga.fitting.losses import Loss, parse_loss
from jaxga.fitting.model import Params
from jaxga.fitting.outcome import Fit
from jaxga.fitting.spice import numbered
from jaxga.io.curves.measurement import Measurement
from jaxga.problem.genes import Log

# How far beyond the measured band a pole may lie.
BEYOND = 1e4
# Curves of a batch that are consulted on the order.
_CONSULTED = 8
# The work grows with the cube of the order, and would take days beyond this.
MOST_POLES = 10_000
ORDER_HELP = "The number of poles; by default the lowest that fits about as well as any."


class ResponseModel(BuiltIn):
    kind = "transfer"
    usual_loss = "relative"
    # The usual cause of a poor fit.
    shortfall: ClassVar[str]

    def can_use(self, curve: Curve, loss: Loss) -> np.ndarray:
        return (curve.x if curve.x.ndim == 1 else curve.x[:, 0]).real >= 0

    def resolve(self, curves: Sequence[Curve], loss: Loss) -> Self:
        if not np.iscomplexobj(curves[0].y):
            raise ValueError(f"{type(self).__name__} fits a complex response, and y is real")
        return super().resolve(curves, loss)

    def inspect(self, data: Measurement) -> None:
        check_response_form(data)
        data.notes += conjugate_note(data, getattr(self, "order", None))

    def draw(self, figure: Any, fit: Fit, x: np.ndarray, y: np.ndarray, rows: np.ndarray) -> None:
        _draw(figure, fit, x, y)

    def overlaid(self, ax: Any, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ax.set(xlabel="frequency (Hz)", ylabel="magnitude", xscale="log")
        ax.set_yscale("log", nonpositive="mask")
        return x, np.abs(y)

    def likely_cause(self, curve: Curve) -> str:
        if structure.lag(curve) > 2 * np.pi and not getattr(self, "delay", None):
            return "the phase falls by more than a turn, as under a delay, which Rational can fit"
        if is_conjugated(curve.x, curve.y, None):
            return "the imaginary part seems to have the wrong sign"
        return self.shortfall


class TransferFunction(ResponseModel):
    """A sum of partial fractions."""

    units: ClassVar[dict[str, str]] = {"tau": "s", "frequency": "Hz", "delay": "s"}
    shortfall, has_open_order = "the order may be too low", True

    def resolve(self, curves: Sequence[Curve], loss: Loss) -> Self:
        return self.resolve_with(curves, loss, None)[0]

    def conduct(self, request: FitRequest, usual: Callable[[FitRequest], Fit]) -> Fit:
        curves = usable_parts(request.curves, self, request.loss).curves
        model, shared = self.resolve_with(curves, request.loss, request.shared)
        loss = request.named_loss or parse_loss(model.loss_for(curves))
        request = request._replace(model=model, named_loss=loss, shared=shared)
        return fit_request(request, model.method_for(request))

    def loss_for(self, curves: Sequence[Curve]) -> str:
        """Of the resolved model, where the user named none."""
        return self.usual_loss

    def method_for(self, request: FitRequest) -> Method:
        return Method()

    def netlists(self, fits: list[Fit], name: str, **network: Any) -> list[str]:
        found = networks.networks_of(fits, network.get("quantity"), network.get("ports"))
        blocks = map(networks.subcircuit, found, numbered(name, len(found)))
        return [line for block in blocks for line in block]

    passivity_violations = staticmethod(networks.passivity_violations)

    def devices(self, fits: list[Fit]) -> list[list[int]]:
        return [[*range(len(fits))]] if networks.is_whole_matrix(fits) else super().devices(fits)

    def remarks_on(self, device: list[Fit]) -> list[str]:
        facts = device[0].details.facts
        row, column = facts.get("entry") or (0, 0)
        is_network = facts.get("quantity") and (len(device) > 1 or row == column)
        if not (bands := is_network and self.passivity_violations(device, None, None)):
            return []
        listed = ", ".join(f"{low:.4g} to {high:.4g}" for low, high in bands[:4])
        more = f", and in {len(bands) - 4} more bands" * (len(bands) > 4)
        return [f"the fitted model is not passive from {listed} Hz{more}"]

    def resolve_with(
        self, curves: Sequence[Curve], loss: Loss, shared: Sequence[str] | None
    ) -> tuple[Self, Sequence[str]]:
        """`resolve`, and the names of the parameters that "poles" stands for."""
        super().resolve(curves, loss)
        # A curve with fewer points than poles will be refused, so it has no say.
        fewest = max(getattr(self, "order", None) or 0, 2)
        usable = [curve for curve in curves if np.sum((curve.x > 0) & (curve.y != 0)) > fewest]
        names = [name for name in shared or () if name != "poles"]
        if not (has_common_poles := len(names) < len(shared or ())):
            usable = usable[:: max(len(usable) // _CONSULTED, 1)]
        settled = self._settled(usable, has_common_poles)
        common = [name for name in POLES if has_common_poles and name in settled.genes()]
        return settled, [*names, *common]

    def _settled(self, curves: Sequence[Curve], has_common_poles: bool) -> Self:
        raise NotImplementedError

    def fractions(self, params: Params) -> list[tuple[Polynomial, Polynomial]]:
        """Each term's numerator and denominator in s."""
        pairs = zip(params.get("gain", ()), params.get("tau", ()), strict=True)
        return [(Polynomial([gain]), Polynomial([1, tau])) for gain, tau in pairs]

    def to_scipy(self, params: Params) -> Any:
        """The sum of the terms as a `scipy.signal.TransferFunction`, if floats can hold that.

        Otherwise it is a `StateSpace`, in which each term keeps its own numbers.
        """
        from scipy import signal

        if params.get("delay"):
            raise ValueError("a scipy.signal.TransferFunction cannot hold a delay")
        top = Polynomial([params.get("constant", 0.0), params.get("proportional", 0.0)]).trim()
        direct, bottom, terms = top, Polynomial([1.0]), self.fractions(params)
        rates = np.array([_rate(denominator) for _, denominator in terms] or [1.0])
        s = 1j * np.r_[rates, rates.min() / 10, 10 * rates.max()]
        exact = direct(s) + sum(numerator(s) / denominator(s) for numerator, denominator in terms)
        with np.errstate(all="ignore"):
            for numerator, denominator in terms:
                top, bottom = top * denominator + numerator * bottom, bottom * denominator
            above, below = (each.coef[::-1] / bottom.coef[-1] for each in (top, bottom))
            errors = np.abs(np.polyval(above, s) / np.polyval(below, s) - exact)
        if np.all(errors <= 1e-6 * np.abs(exact).max()):
            system = signal.TransferFunction([1.0], [1.0])
            # Set afterwards, since the constructor discards leading coefficients that look small.
            system.num, system.den = above, below
            return system
        if direct.degree():
            raise ValueError(
                "at this order floats cannot hold the polynomials, and a state space cannot hold "
                "the proportional term; fit with proportional=False, or use predict or to_spice"
            )
        return signal.StateSpace(*_state_space(terms), direct.coef[0])


def _rate(denominator: Polynomial) -> float:
    """The size of a term's poles, in radians per second."""
    return float(denominator.coef[-1] ** (-1 / denominator.degree()))


def _state_space(terms: list[tuple[Polynomial, Polynomial]]) -> tuple[np.ndarray, ...]:
    """A, B and C, with a block for each term in units of its own rate."""
    from scipy.linalg import block_diag

    blocks, inputs, outputs = [], [], []
    for numerator, denominator in terms:
        rate, order = _rate(denominator), denominator.degree()
        powers: Any = rate ** np.arange(order)
        blocks.append(rate * np.vstack([np.eye(order)[1:], -denominator.coef[:-1] * powers]))
        inputs.append(rate * np.eye(order)[-1])
        outputs.append(np.pad(numerator.coef, (0, order))[:order] * powers)
    return block_diag(*blocks), np.concatenate(inputs)[:, None], np.concatenate(outputs)[None]


def band(curve: Curve) -> tuple[float, float]:
    if not (curve.x > 0).any():
        raise ValueError("a transfer function needs frequencies above 0")
    return curve.x[curve.x > 0].min() / BEYOND, curve.x.max() * BEYOND


def sizes_of(curve: Curve) -> tuple[float, float]:
    sizes = np.abs(curve.y[curve.y != 0])
    if len(sizes) == 0:
        raise ValueError("the response is 0 everywhere")
    return sizes.min(), sizes.max()


def first_order(x: Array, params: Params) -> tuple[Array, Array]:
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

    order: int | None = count(None, ORDER_HELP, high=MOST_POLES)

    name = "sum"
    terms = (("tau", "gain"),)
    shortfall = "the order may be too low, or the response needs a constant or complex poles"

    def formula(self, x: Array, params: Params) -> Array:
        real, imaginary = first_order(x, params)
        return real + 1j * imaginary

    def genes(self) -> dict[str, Any]:
        return {"gain": Log(1, 1, self.order or 1), "tau": Log(1, 1, self.order or 1)}

    def bounds(self, curve: Curve) -> dict[str, tuple[float, ...]]:
        (lowest, highest), (least, most) = band(curve), sizes_of(curve)
        return {
            "gain": (1e-6 * least, 10 * BEYOND * most),
            "tau": (1 / (2 * np.pi * highest), 1 / (2 * np.pi * lowest)),
        }

    def guess(self, curve: Curve) -> Params:
        gains, taus, _ = structure.time_constants(curve, self.order or 1)
        return {"gain": np.maximum(gains, 1e-3 * sizes_of(curve)[0]), "tau": taus}

    def _settled(self, curves: Sequence[Curve], has_common_poles: bool) -> Self:
        def adequate(curve: Curve) -> int:
            orders = range(1, structure.highest_order(curve) + 1)
            return structure.simplest_adequate(
                [structure.time_constants(curve, order)[2] for order in orders]
            )

        return self.replace(order=self.order or max(map(adequate, curves), default=1))


def _draw(figure: Any, fit: Fit, x: np.ndarray, y: np.ndarray) -> None:
    """Bode and Nyquist plots."""
    panels = base.panels(figure, 2, 2, (10, 6.6))
    order = np.argsort(x)
    order = order[x[order] > 0]
    x, y = x[order], y[order]
    grid = np.geomspace(x[0], x[-1], 800)
    line, predicted = fit.predict(grid), fit.predict(x)
    along = {"xlabel": "frequency (Hz)", "xscale": "log"}
    pair(panels[0], (x, np.abs(y)), (grid, np.abs(line)), ylabel="magnitude", yscale="log", **along)
    phase = np.unwrap(np.angle(line))
    nearest = np.interp(x, grid, phase)  # measured phases go on the fitted curve's branch
    measured_phase = nearest + np.angle(y * np.exp(-1j * nearest))
    pair(
        panels[2],
        (x, np.degrees(measured_phase)),
        (grid, np.degrees(phase)),
        ylabel="phase (degrees)",
        **along,
    )
    pair(
        panels[1],
        (y.real, -y.imag),
        (line.real, -line.imag),
        xlabel="real part",
        ylabel="minus imaginary part",
    )
    panels[1].set_aspect("equal", "datalim")
    residuals = (y - predicted) / np.abs(y)
    panels[3].plot(x, residuals.real, "o-", x, residuals.imag, "s-", markersize=3, linewidth=0.6)
    panels[3].legend(["real", "imaginary"], frameon=False)
    panels[3].set(ylabel="relative residual", **along)
