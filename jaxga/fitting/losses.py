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

_KINDS = {"": "plain", "relative": "relative", "log": "log", "logarithmic": "log"}
_PENALTIES = ("squared", "absolute", "robust")
LOSS_NAMES = (
    *_PENALTIES,
    *("relative", "log"),
    *(f"{kind}-{penalty}" for kind in ("relative", "log") for penalty in _PENALTIES[1:]),
)
# Cauchy's penalty at this width is 95% as efficient as least squares on normal noise.
_CAUCHY_WIDTH = 2.385
# A floor that keeps the weight of an exactly fitted point finite.
_SMALLEST_SQUARE = 1e-200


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
        return self.kind in ("plain", "relative")

    def can_use(self, y: np.ndarray) -> np.ndarray:
        if self.kind not in ("log", "relative"):
            return np.ones(len(y), bool)
        return y > 0 if self.kind == "log" and not np.iscomplexobj(y) else y != 0

    def residuals(self, predicted: Array, y: Array, weights: Array, condition: Any) -> Array:
        """(1, points), or (2, points) with the real and the imaginary parts."""
        if self.kind == "log":
            error = jnp.log(predicted / y)
        else:
            error = predicted - y
            weights = weights / jnp.abs(y) if self.kind == "relative" else weights
        parts = jnp.stack([error.real, error.imag]) if jnp.iscomplexobj(error) else error[None]
        return parts * weights[None]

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


def _penalise(custom: Held, sizes: Array) -> Array:
    with explain_tracing_errors("the loss", "or use minimize(..., host=True)"):
        return custom.value(sizes)


def parse_loss(loss: Any) -> Loss:
    """From a name such as "relative" or "log-robust", or a function of the residuals' sizes."""
    if callable(loss):
        return Loss("plain", "custom", loss)
    for prefix, kind in _KINDS.items():
        for penalty in _PENALTIES:
            names = [f"{prefix}-{penalty}".lstrip("-")] + [prefix] * (
                penalty == "squared" and bool(prefix)
            )
            if isinstance(loss, str) and loss in names:
                return Loss(kind, penalty)
    raise ValueError(checks.unknown("loss", loss, LOSS_NAMES))
