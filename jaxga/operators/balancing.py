"""Comparing violations of constraints that have very different sizes."""

import jax.numpy as jnp
from jax import Array


def balanced_violation(excess: Array, violation: Array) -> Array:
    """The summed excess of each row, each constraint in units of its mean size among the rows.

    A feasible row still has 0, and one that failed or was not evaluated is infinite.
    """
    is_known = jnp.isfinite(excess)
    sizes = jnp.sum(jnp.where(is_known, jnp.abs(excess), 0), axis=0) / len(excess)
    balanced = jnp.sum(jnp.maximum(excess, 0) / jnp.where(sizes > 0, sizes, 1), axis=1)
    is_usable = is_known.all(axis=1) & (violation < jnp.inf)
    return jnp.where(violation == 0, 0, jnp.where(is_usable, balanced, jnp.inf))
