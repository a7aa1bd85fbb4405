"""The record of one generation."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._kernels.arrays import totals
from jaxga._kernels.ordering import median
from jaxga.pure.state import State


class Statistics(NamedTuple):
    """In the user's signs, with one entry for each objective.

    Attributes:
        nfev: Evaluations so far.
        violation: Of the best individual so far; 0 without constraints.
        best: The best value so far, feasibility first.
        mean: Over the members whose evaluation did not fail.
        median: Likewise.
        values: The genes of each best individual, in the user's units.
    """

    nfev: Array
    violation: Array
    best: Array
    mean: Array
    median: Array
    values: Array


def statistics_of(state: State, signs: np.ndarray) -> Statistics:
    members, best, signs = state.population, state.best, signs.astype(float)
    valid = members.valid
    # Dividing by a power of 2 loses no bit, and keeps the sum from overflowing.
    scale = 2.0 ** members.size.bit_length()
    count, *sums = totals(valid, *(jnp.where(valid, c / scale, 0) for c in members.objectives.T))
    mean = jnp.where(count > 0, jnp.stack(sums) / count * scale, jnp.inf)
    middle = jnp.stack([median(column, valid) for column in members.objectives.T])
    violation = jnp.zeros(()) if best.violation is None else best.violation[0]
    return Statistics(
        state.nfev, violation, best.costs * signs, mean * signs, middle * signs, best.values
    )
