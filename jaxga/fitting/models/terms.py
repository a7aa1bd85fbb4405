"""The terms of `Rational` and their derivatives, in NumPy."""

import numpy as np

from jaxga.fitting.models.base import Params

LINEAR = ("constant", "proportional", "gain", "lowpass", "bandpass")
POLES = ("tau", "frequency", "damping")


def _flat(params: Params, name: str) -> np.ndarray:
    return np.ravel(params.get(name, ())).astype(float)


def basis(hertz: np.ndarray, params: Params) -> dict[str, np.ndarray]:
    """What each linear parameter multiplies, as (points, terms). Only their names are read."""
    s = 2j * np.pi * hertz[:, None]
    lag, u = np.exp(-s * params.get("delay", 0)), 1j * hertz[:, None] / _flat(params, "frequency")
    lowpass = lag / (1 + 2 * _flat(params, "damping") * u + u**2)
    every = {
        "constant": lag,
        "proportional": s * lag,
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
