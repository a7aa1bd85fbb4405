"""The least-squares optimum near a set of poles, by variable projection on the host.

Levenberg-Marquardt moves the logarithms of the poles' parameters, and each curve's delay. The
linear parameters are solved for at every step (Golub and Pereyra, 1973; Kaufman, 1975).
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxga.domains.responses.vector_fitting import parts, unit_columns
from jaxga.fitting.curves import Curve
from jaxga.fitting.model import Params
from jaxga.solvers.least_squares import Squares, levenberg_marquardt

# Multiplications after which the descent ends, since late steps gain little.
_WORK = 1.5e10
_ITERATIONS, _QUICK = (10, 200), (4, 25)
_STIFF = 1e5
LINEAR = ("constant", "proportional", "integral", "gain", "lowpass", "bandpass")
POLES = ("tau", "frequency", "damping")


class _Projected(NamedTuple):
    x: np.ndarray
    cost: float
    params: list[Params]
    normal: np.ndarray
    gradient: np.ndarray


class _PolePlaces(Squares[_Projected]):
    """A point holds the logarithms of the poles' parameters, and then each curve's delay."""

    most_easing = 5  # poles that move boldly jump over each other

    def __init__(
        self,
        curves: Sequence[Curve],
        starts: Sequence[Params],
        bounds: Mapping[str, Any],
        fall: int,
    ) -> None:
        self._curves, self._starts, self._fall = curves, starts, fall
        self._names = names = [name for name in POLES if name in starts[0]]
        self._sizes = [len(starts[0][name]) for name in names]
        self.count, self._has_delay = sum(self._sizes), "delay" in starts[0]
        self._turn = 1 / (2 * np.pi * max(curve.x.max() for curve in curves))  # a delay's unit
        limits = [np.repeat(np.log([bounds[n][end] for n in names]), self._sizes) for end in (0, 1)]
        start = np.concatenate([np.zeros(0), *(starts[0][name] for name in names)])
        self._signs, start = np.sign(start), np.log(np.abs(start))  # unstable poles stay so
        if self._has_delay:
            start = np.r_[start, [each["delay"] / self._turn for each in starts]]
            ends = zip(limits, bounds["delay"], strict=True)
            limits = [np.r_[each, [end / self._turn] * len(starts)] for each, end in ends]
        self.low, self.high = limits
        self.start = np.clip(start, *limits)

    def at(self, x: np.ndarray, best: Any = None) -> _Projected:
        count, pieces = (
            self.count,
            np.split(self._signs * np.exp(x[: self.count]), np.cumsum(self._sizes)),
        )
        poles = dict(zip(self._names, pieces, strict=False))
        normal, gradient, solved, squares = np.zeros((len(x),) * 2), np.zeros(len(x)), [], 0.0
        for number, (curve, start) in enumerate(zip(self._curves, self._starts, strict=True)):
            own = {"delay": x[count + number] * self._turn} if self._has_delay else {}
            params, residuals, slopes = _projected(
                curve, start | poles | own, self._turn, self._fall
            )
            at = np.r_[:count, [count + number] * self._has_delay].astype(int)
            normal[np.ix_(at, at)] += slopes.T @ slopes
            gradient[at] += residuals @ slopes
            solved.append(params)
            squares += residuals @ residuals
        return _Projected(x, squares, solved, normal, gradient)

    def linearised(self, point: _Projected) -> tuple[np.ndarray, np.ndarray]:
        return point.normal, point.gradient

    def least_penalty(self, diagonal: np.ndarray) -> Any:
        return 1e-6 * np.median(diagonal)

    def end_of_step(self, point: _Projected, velocity: np.ndarray) -> np.ndarray:
        return point.x + np.r_[velocity[: self.count].clip(-1, 1), velocity[self.count :]]


def polished(
    curves: Sequence[Curve],
    starts: Sequence[Params],
    bounds: Mapping[str, tuple[float, ...]],
    is_thorough: bool,
    fall: int = 0,
) -> _Projected:
    """All starts have the same poles. The weights make the loss a plain sum of squares.

    The response is made to fall at least as the power `fall` of the frequency, far above its poles.
    """
    problem = _PolePlaces(curves, starts, bounds, fall)
    if not len(start := problem.start):
        return problem.at(start)
    work = 8 * sum(curve.observations for curve in curves) * (problem.count + 20) ** 2
    blank, iterations = _Projected(start, np.inf, [], start, start), _WORK / work
    iterations = (
        np.clip(iterations, *_ITERATIONS) if is_thorough else np.clip(iterations / 50, *_QUICK)
    )
    return levenberg_marquardt(problem, blank, int(iterations), 1e-10 if is_thorough else 1e-8)[0]


def _projected(
    curve: Curve, params: Params, turn: float, fall: int
) -> tuple[Params, np.ndarray, np.ndarray]:
    """The parameters with the linear ones solved for, the residuals, and their slopes."""
    x, y, weights = curve
    columns = basis(x, params)
    matrix, lengths = unit_columns(parts(np.hstack(list(columns.values())) * weights[:, None]))
    wanted = parts(y * weights)
    if fall:
        held = tail_slopes(curve, params, fall)
        matrix = np.vstack([matrix, np.hstack([held[name] for name in columns]) / lengths])
        wanted = np.r_[wanted, np.zeros(fall)]
    # The faint ridge keeps coinciding poles solvable.
    span, triangle = np.linalg.qr(np.vstack([matrix, 1e-10 * np.eye(len(lengths))]))
    span = span[: len(wanted)]
    scaled = np.linalg.solve(triangle, wanted @ span)
    pieces = np.split(scaled / lengths, np.cumsum([each.shape[1] for each in columns.values()]))
    params = params | {
        name: piece.reshape(np.shape(params[name]))
        for name, piece in zip(columns, pieces, strict=False)
    }
    scaled_slopes = [
        each * (turn if name == "delay" else params[name])
        for name, each in slopes(x, params, columns).items()
    ]
    jacobian = parts(np.hstack([np.zeros((len(x), 0)), *scaled_slopes]) * weights[:, None])
    if fall:
        held = tail_slopes(curve, params, fall)
        own = [held[name] * params[name] for name in (*POLES, "delay") if name in params]
        jacobian = np.vstack([jacobian, np.hstack(own)])
    return params, matrix @ scaled - wanted, jacobian - span @ (span.T @ jacobian)


def tail(curve: Curve, params: Params, count: int) -> np.ndarray:
    """The first terms of the response in powers of 1 / s, weighted as its last point would be."""
    rate, terms = 2 * np.pi * curve.x.max(), np.zeros(count + 3)
    gain, tau, integral = (_flat(params, name) for name in ("gain", "tau", "integral"))
    ratio, damping = _flat(params, "frequency") * 2 * np.pi / rate, _flat(params, "damping")
    now, then = (
        _flat(params, "bandpass"),
        _flat(params, "lowpass") - 2 * damping * _flat(params, "bandpass"),
    )
    terms[0], terms[1 : 1 + len(integral)] = (
        params["constant"],
        integral / rate ** np.arange(1, 1 + len(integral)),
    )
    for power in range(1, count):
        terms[power] += now @ ratio**power - gain @ (-1 / (tau * rate)) ** power
        now, then = then, -2 * damping * then - now
    return terms[:count] * curve.weights[curve.x.argmax()]


def tail_slopes(curve: Curve, params: Params, count: int) -> dict[str, np.ndarray]:
    """(count, terms) by each parameter, so stiff that least squares holds those terms at 0."""
    found = {}
    for name, value in params.items():
        sizes = np.ones(np.size(value)) if name in (*LINEAR, "delay") else 1e-6 * np.ravel(value)
        base = params | {n: 0 * params[n] for n in LINEAR if n in params and name in LINEAR}
        moved = (
            [
                tail(curve, base | {name: base[name] + s * step.reshape(np.shape(value))}, count)
                for s in (1, -1)
            ]
            for step in np.diag(sizes)
        )
        found[name] = _STIFF * np.transpose([up - down for up, down in moved]) / (2 * sizes)
    return found


def _flat(params: Params, name: str) -> np.ndarray:
    return np.ravel(params.get(name, ())).astype(float)


def basis(hertz: np.ndarray, params: Params) -> dict[str, np.ndarray]:
    """What each linear parameter multiplies, as (points, terms). Only their names are read."""
    s = 2j * np.pi * hertz[:, None]
    lag = np.exp(-s * params["delay"]) if params.get("delay") else np.ones(s.shape)
    u = 1j * hertz[:, None] / _flat(params, "frequency")
    lowpass = lag / (1 + 2 * _flat(params, "damping") * u + u**2)
    every = {
        "constant": lag,
        "proportional": s * lag,
        "integral": lag / s ** np.arange(1, 1 + len(_flat(params, "integral"))),
        "gain": lag / (1 + s * _flat(params, "tau")),
        "lowpass": lowpass,
        "bandpass": u * lowpass,
    }
    return {name: columns for name, columns in every.items() if name in params}


def response(hertz: np.ndarray, params: Params) -> np.ndarray:
    return np.sum([each @ _flat(params, n) for n, each in basis(hertz, params).items()], axis=0)


def slopes(
    hertz: np.ndarray, params: Params, columns: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Of the response by each parameter that is not linear, given the `basis`."""
    s, found = 2j * np.pi * hertz[:, None], {}
    parts = {name: each * _flat(params, name) for name, each in columns.items()}
    if "tau" in params:
        found["tau"] = -parts["gain"] * s / (1 + s * params["tau"])
    if "frequency" in params:
        frequency, damping = params["frequency"], params["damping"]
        u = 1j * hertz[:, None] / frequency
        pull = 2 * u * (parts["lowpass"] + parts["bandpass"]) / (1 + 2 * damping * u + u**2)
        found["frequency"] = (pull * (damping + u) - parts["bandpass"]) / frequency
        found["damping"] = -pull
    if "delay" in params:
        found["delay"] = -s * np.hstack(list(parts.values())).sum(axis=1, keepdims=True)
    return found
