"""Linearised standard errors, from the factors of the Jacobian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxga._core.arrays import Numbers, module_of
from jaxga._kernels.arrays import stored
from jaxga._kernels.linear import diagonal, factorise
from jaxga.fitting.losses import Loss

# In `factor`, a direction that the data leave open is this much longer than a well known one.
_OPEN_LENGTH = 1e10
# A parameter with a larger part in such a direction is not determined.
_LEAST_PART = 1e-4


class Errors(NamedTuple):
    """`factor.T @ factor` is the covariance."""

    errors: Numbers
    correlation: Numbers
    factor: Numbers
    identifiable: Numbers


def standard_errors(
    r: Numbers,
    lengths: Numbers,
    is_movable: Numbers,
    stretch: Numbers,
    deviation: Numbers,
    largest: Numbers | float,
) -> Errors:
    """Infinite for a parameter that the data do not determine. NumPy may have leading axes.

    Args:
        r: The R factor of the Jacobian by unit coordinates, as `factorise` gives it.
        lengths: The squared length of each of its columns.
        is_movable: Which parameters were fitted; the others' errors are 0.
        stretch: The derivative of each parameter by its unit coordinate.
        deviation: Of one residual.
        largest: The most error in unit coordinates, for each unit of `deviation`, with which a
            parameter counts as identifiable.
    """
    xp, deviation, is_open = module_of(lengths), deviation[..., None], diagonal(r) == 0
    inverse = factorise(r.mT, xp.where(is_open, np.inf, 0 * lengths), is_hot=False).inverse
    is_open, lengths = is_open[..., None], stored(xp.sqrt(lengths))
    has_part = abs(inverse) * lengths[..., None, :] >= _LEAST_PART * lengths[..., None]
    is_lost = stored(
        xp.any(is_open & has_part & (lengths > 0)[..., None], axis=-2) | (lengths == 0)
    )
    known = stored(xp.where(is_open, 0, inverse))
    covariance = (
        known.mT @ known if xp is np else stored((known[..., None] * known[:, None]).sum(0))
    )
    spreads = stored(xp.where(is_lost, np.inf, xp.sqrt(diagonal(covariance))))
    correlation = xp.clip(covariance / (spreads[..., None] * spreads[..., None, :]), -1, 1)
    is_known = is_movable & ~is_lost
    lengthening = xp.where(lengths > 0, _OPEN_LENGTH / lengths, 0)[..., None]
    factor = xp.where(is_open, inverse * lengthening, inverse)
    return Errors(
        errors=xp.where(is_movable, xp.where(is_lost, np.inf, deviation * spreads * stretch), 0),
        correlation=xp.where(is_known[..., None] & is_known[..., None, :], correlation, np.nan),
        factor=factor * xp.where(is_movable, deviation * stretch, 0)[..., None, :],
        identifiable=~(is_movable & (is_lost | (spreads > largest))),
    )


def variance_under(
    loss: Loss, residuals: Numbers, is_used: Numbers, scale: Numbers
) -> tuple[Numbers, Numbers]:
    """The noise variance that gives least squares the same error as this loss has (Huber, 1981).

    Second comes the rise of the cost beside that of a sum of squares. Neither is yet corrected
    for the fitted parameters.
    """
    count = jnp.sum(is_used, dtype=residuals.dtype) * len(residuals)
    if loss.penalty == "absolute":  # on normal noise a median varies this much more than a mean
        factor = np.pi / 2 if len(residuals) == 1 else 4 / np.pi
        return scale**2 * factor, 0.5 / (factor * len(residuals)) ** 0.5 / scale

    def cost(residuals: Numbers) -> Numbers:
        return jnp.sum(loss.penalties(jnp.sum(residuals**2, axis=0), scale), where=is_used)

    influence, curvature = jax.linearize(jax.grad(cost), residuals)
    directions = np.eye(len(residuals), dtype=residuals.dtype)[..., None] + 0 * residuals[None]
    stiffness = sum(jnp.sum(each * curvature(each)) for each in directions)
    return jnp.sum(influence**2) * count / stiffness**2, stiffness / count / 2
