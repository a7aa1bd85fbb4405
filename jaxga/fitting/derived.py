"""Numbers that follow from a fit: a model's own figures, and information criteria."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxga.fitting.models.base import Model

if TYPE_CHECKING:
    from jaxga.fitting.outcome import Fit

_STEP = 1e-6


def figures(fit: "Fit") -> tuple[dict[str, Any], dict[str, Any]]:
    """Values and standard errors, the latter carried over linearly from the parameters'."""
    if not isinstance(fit.model, Model) or type(fit.model).derived is Model.derived:
        return {}, {}
    size = fit.space.size
    values, errors = fit.values.reshape(-1, size), fit.errors.reshape(-1, size)
    steps = _STEP * np.where(values != 0, np.abs(values), 1e-3)
    probes = values[:, None] + steps[:, None] * np.vstack([np.zeros(size), np.eye(size)])
    model = fit.model
    if fit.shape and model.takes_temperature:
        kelvins = [each.temperature or vars(model)["temperature"] for each in fit.details]
        model = model.at(np.repeat(kelvins, size + 1))
    correlation = np.nan_to_num(fit.correlation.reshape(-1, size, size))
    found, spreads = {}, {}
    with np.errstate(all="ignore"):
        for name, flat in model.derived(fit.space.unpack(probes.reshape(-1, size))).items():
            at = flat.reshape(-1, size + 1)
            changes = (at[:, 1:] - at[:, :1]) / steps * errors
            variance = np.einsum("ci,cij,cj->c", changes, correlation, changes)
            found[name] = at[:, 0].reshape(fit.shape)[()]
            spreads[name] = np.sqrt(np.abs(variance)).reshape(fit.shape)[()]
    return found, spreads


def information(fit: "Fit", price: Callable[[Any], Any]) -> Any:
    """`n ln(rss / n) + k price(n)` for n observations and k fitted parameters.

    With shared parameters it is that of all curves together, and the same for each.
    """
    count = fit.observations
    with np.errstate(all="ignore"):
        criterion = fit.deviance + (count - fit.freedom) * price(count)
    return np.where(np.isnan(criterion), np.inf, criterion)[()]
