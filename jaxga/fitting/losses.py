"""A loss is a kind of residual, and a penalty on its size."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._core import checks
from jaxga._core.component import Component, function
from jaxga._core.held import Held
from jaxga._core.tracing.calls import call_user
from jaxga.pure.tracing import explain_tracing_errors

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

    @property
    def name(self) -> str:
        parts = [self.kind] * (self.kind != "plain") + [self.penalty] * (self.penalty != "squared")
        return "-".join(parts) or "squared"

    @property
    def for_search(self) -> "Loss":
        """The robust penalty needs the noise level, which a first, absolute fit reveals."""
        return self.replace(penalty="absolute") if self.penalty == "robust" else self

    def can_use(self, y: np.ndarray) -> np.ndarray:
        if self.kind in ("plain", "floored"):
            return np.ones(len(y), bool)
        return y > 0 if self.kind == "log" and not np.iscomplexobj(y) else y != 0

    def residuals(self, predicted: Array, y: Array, weights: Array, knee: Any = None) -> Array:
        """(1, points), or (2, points) with the real and the imaginary parts.

        Users do not choose the "floored" kind, which is logarithmic above `knee`; see floor.py.
        """
        if self.kind == "floored":
            error = _arcsinh(predicted / knee) - _arcsinh(y / knee)
        elif self.kind == "log":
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


@jax.custom_jvp
def _arcsinh(x: Array) -> Array:
    """With one logarithm, where XLA's own takes three."""
    size = jnp.abs(x)
    return jnp.sign(x) * jnp.log1p(size + size * (size / (1 + jnp.hypot(1, size))))


_arcsinh.defjvps(lambda change, _, x: change / jnp.hypot(1, x))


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
