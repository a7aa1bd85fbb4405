"""Each curve's own bounds, and the unit cube that the search and the finish work in."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.problem.space import Space

# A range of one sign that spans this ratio is treated as logarithmic, declared so or not.
_WIDE_RATIO = 4.0


class Box(NamedTuple):
    """Arrays with one entry for each parameter. The kinds of scale are data, not code.

    A parameter is `origin + width * u`, its exponential times `log_sign`, or `knee` times its
    hyperbolic sine, which is logarithmic on both sides of zero.
    """

    low: Any
    high: Any
    origin: Any
    width: Any
    log_sign: Any
    knee: Any

    @classmethod
    def between(cls, space: Space, low: np.ndarray, high: np.ndarray, knee: np.ndarray) -> "Box":
        near, far = np.minimum(abs(low), abs(high)), np.maximum(abs(low), abs(high))
        is_wide = (np.sign(low) == np.sign(high)) & (far >= _WIDE_RATIO * near) & (near > 0)
        is_log = (space.logarithmic | is_wide) & ~space.discrete & (low < high)
        scales = cls(
            low,
            high,
            None,
            None,
            np.where(is_log, np.sign(low), 0.0),
            np.where(is_log | (low == high), 0, knee),
        )
        origin, end = scales.to_axis(low, np), scales.to_axis(high, np)
        return scales._replace(origin=origin, width=end - origin + space.discrete)

    def to_axis(self, values: Any, xp: Any) -> Any:
        is_log, is_bent = self.log_sign != 0, self.knee > 0
        logarithm = xp.log(xp.abs(xp.where(is_log, values, 1)))
        return xp.where(
            is_log,
            logarithm,
            xp.where(is_bent, xp.arcsinh(values / xp.where(is_bent, self.knee, 1)), values),
        )

    def to_unit(self, values: Any, xp: Any = jnp) -> Any:
        offset = self.to_axis(xp.clip(values, self.low, self.high), xp) - self.origin
        return xp.clip(offset / xp.where(self.width != 0, self.width, 1), 0, 1)

    def to_values(self, unit: Array, space: Space) -> Array:
        axis = self.origin + unit * self.width
        if space.discrete.any():
            axis = jnp.where(space.discrete, jnp.minimum(jnp.floor(axis), self.high), axis)
        is_curved = (self.log_sign != 0) | (self.knee > 0)
        grown = jnp.exp(jnp.where(is_curved, axis, 0)) * (self.log_sign + self.knee / 2)
        shrunk = jnp.exp(jnp.where(self.knee > 0, -axis, 0)) * (self.knee / 2)
        return jnp.where(is_curved, grown - shrunk, axis)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """Of each value by its unit coordinate."""
        bent = np.where(self.knee > 0, np.hypot(values, self.knee), 1)
        return self.width * np.where(self.log_sign != 0, values, bent)

    def movable(self, space: Space) -> Any:
        return (self.high > self.low) & ~space.discrete
