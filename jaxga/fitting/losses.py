"""A loss is a kind of residual, and a penalty on its size."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._compiler.analysis.faults import explain_tracing_errors
from jaxga._compiler.calls import call_user
from jaxga._core import checks
from jaxga._core.component import Component, function
from jaxga._core.held import Held
from jaxga._kernels.arrays import on_cpu
from jaxga._kernels.powers import quick_log

_KINDS = {"": "plain", "relative": "relative", "log": "log", "logarithmic": "log"}
_PENALTIES = ("squared", "absolute", "robust")
LOSS_NAMES = (
    *_PENALTIES,
    *("relative", "log"),
    *(f"{kind}-{penalty}" for kind in ("relative", "log") for penalty in _PENALTIES[1:]),
    "poisson",
)
# Cauchy's penalty at this width is 95% as efficient as least squares on normal noise.
_CAUCHY_WIDTH = 2.385
# A floor that keeps the weight of an exactly fitted point finite.
_SMALLEST_SQUARE = 1e-200
# Below this mean a count's residual goes on as a straight line, which leads a descent back.
_LEAST_MEAN = 1e-9


class Loss(Component):
    kind: str
    penalty: str
    custom: Held | None = function(None)

    # The fact of each curve that `residuals` gets as its condition.
    varied: ClassVar[str] = ""
    # Whether a solution must say how much each point pulls on the fit.
    needs_leverage: ClassVar[bool] = False

    @property
    def name(self) -> str:
        parts = [self.kind] * (self.kind != "plain") + [self.penalty] * (self.penalty != "squared")
        return "-".join(parts) or "squared"

    @property
    def for_search(self) -> "Loss":
        """The robust penalty needs the noise level, which a first, absolute fit reveals."""
        return self.replace(penalty="absolute") if self.penalty == "robust" else self

    @property
    def is_linear(self) -> bool:
        """Whether the residuals are linear in the model."""
        return self.kind in ("plain", "relative", "counts")

    @property
    def made_linear(self) -> "Loss":
        """A loss with a like optimum whose residuals are linear, if there is one."""
        return self.replace(kind="counts") if self.kind == "poisson" else self

    def can_use(self, y: np.ndarray) -> np.ndarray:
        if self.kind not in ("log", "relative"):
            return y >= 0 if self.kind == "poisson" else np.ones(len(y), bool)
        return y > 0 if self.kind == "log" and not np.iscomplexobj(y) else y != 0

    def residuals(self, predicted: Array, y: Array, weights: Array, condition: Any) -> Array:
        """(1, points), or (2, points) with the real and the imaginary parts."""
        if self.kind == "log":
            ratio = predicted / y
            error = jnp.log(ratio) if jnp.iscomplexobj(ratio) else on_cpu(quick_log, jnp.log, ratio)
        elif self.kind == "poisson":
            error = _deviance_residuals(predicted, y)
        elif self.kind == "counts":
            error = (predicted - y) / jnp.sqrt(y + 1)
        else:
            error = predicted - y
            weights = weights / jnp.abs(y) if self.kind == "relative" else weights
        parts = jnp.stack([error.real, error.imag]) if jnp.iscomplexobj(error) else error[None]
        return parts * weights[None]

    def informative(self, predicted: Array, y: Array, weights: Array, condition: Any) -> Array:
        """Residuals with the same gradient of their squares, and Fisher's information as `JᵀJ`."""
        if self.kind != "poisson":
            return self.residuals(predicted, y, weights, condition)
        deviations = jax.lax.stop_gradient(jnp.sqrt(jnp.maximum(predicted, _LEAST_MEAN)))
        return ((predicted - y) / deviations * weights)[None]

    def stretch(self, predicted: np.ndarray, condition: Any) -> np.ndarray:
        """How far y lies off for each unit of an unweighted residual."""
        if self.kind == "poisson":
            return np.sqrt(np.maximum(predicted, 0))
        return np.ones(predicted.shape) if self.kind == "plain" else np.abs(predicted)

    def penalties(self, squares: Array, noise: Array | float = 1.0) -> Array:
        """The penalty of each point, from its squared residual."""
        if self.penalty == "squared":
            return squares
        if self.penalty == "robust":
            width = (_CAUCHY_WIDTH * noise) ** 2
            return width * jnp.log1p(squares / width)
        sizes = jnp.sqrt(squares + _SMALLEST_SQUARE)
        return sizes if self.custom is None else call_user(_penalise, self.custom, sizes)

    def slopes(self, squares: Array, noise: Array | float = 1.0) -> Array:
        """The weights under which least squares has the same gradient as this penalty."""
        return jax.grad(lambda squares: self.penalties(squares, noise).sum())(squares)


def _deviance_residuals(mean: Array, counts: Array) -> Array:
    """Their squares sum to twice the negative log-likelihood, less that of a perfect fit."""
    seen, least = jnp.where(counts > 0, counts, 1), jnp.maximum(mean, _LEAST_MEAN)
    off = (least - seen) / seen
    is_near = jnp.abs(off) < 1e-3
    far = jnp.where(is_near, 1, off)
    ratio = 2 * (far - jnp.log(jnp.where(is_near, 2, least / seen))) / far**2
    series = 1 - off * (2 / 3 - off * (1 / 2 - off * 2 / 5))
    some = off * jnp.sqrt(seen * jnp.where(is_near, series, ratio)) + 1e3 * (mean - least)
    # Where nothing was counted the likelihood would reward a negative mean.
    none = jnp.sqrt(2 * jnp.where(mean >= 0, mean, -100 * mean) + 1e-14)
    return jnp.where(counts > 0, some, jnp.where(mean >= 0, none, -none))


def _penalise(custom: Held, sizes: Array) -> Array:
    with explain_tracing_errors("the loss", "or use minimize(..., host=True)"):
        return custom.value(sizes)


def parse_loss(loss: Any) -> Loss:
    """From a name such as "relative" or "log-robust", or a function of the residuals' sizes."""
    if callable(loss):
        return Loss("plain", "custom", loss)
    if isinstance(loss, str) and loss == "poisson":
        return Loss("poisson", "squared")
    for prefix, kind in _KINDS.items():
        for penalty in _PENALTIES:
            names = [f"{prefix}-{penalty}".lstrip("-")] + [prefix] * (
                penalty == "squared" and bool(prefix)
            )
            if isinstance(loss, str) and loss in names:
                return Loss(kind, penalty)
    raise ValueError(checks.unknown("loss", loss, LOSS_NAMES))
