"""Bringing genes back inside their bounds."""

import jax.numpy as jnp
from jax import Array

from jaxga.operators.base import Repair


class Clip(Repair):
    """Move a stray gene to the nearer bound. Best when the optimum may lie on a bound."""

    def __call__(self, genes: Array) -> Array:
        # Comparisons are cheaper than `jnp.clip`, which has to propagate NaN.
        return jnp.where(genes < 0, 0, jnp.where(genes > 1, 1, genes))


class Ring(Repair):
    """Wrap a stray gene around to the other end of its range, as suits an angle."""

    def __call__(self, genes: Array) -> Array:
        return jnp.where((genes < 0) | (genes > 1), genes - jnp.floor(genes), genes)
