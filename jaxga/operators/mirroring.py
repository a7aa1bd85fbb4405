"""A smooth map from all of space onto the unit cube, for variation that knows no bounds."""

import jax.numpy as jnp
from jax import Array

_MARGIN = 0.05


def mirrored(points: Array) -> tuple[Array, Array]:
    """Points reflected into the cube and its margins, with -1 where that reverses an axis."""
    period = 2 + 4 * _MARGIN
    shifted = (points + _MARGIN) / period
    shifted -= jnp.round(shifted)
    return period * jnp.abs(shifted) - _MARGIN, jnp.where(shifted < 0, -1, 1)


def fold(points: Array) -> Array:
    """All of space onto the cube, mirrored and rounded off so that a bound is a smooth optimum."""
    inside, _ = mirrored(points)
    low = (inside + _MARGIN) ** 2 / (4 * _MARGIN)
    high = 1 - (1 + _MARGIN - inside) ** 2 / (4 * _MARGIN)
    return jnp.where(inside < _MARGIN, low, jnp.where(inside > 1 - _MARGIN, high, inside))


def unfold(genes: Array) -> Array:
    low = 2 * jnp.sqrt(_MARGIN * genes) - _MARGIN
    high = 1 + _MARGIN - 2 * jnp.sqrt(_MARGIN * (1 - genes))
    return jnp.where(genes < _MARGIN, low, jnp.where(genes > 1 - _MARGIN, high, genes))
