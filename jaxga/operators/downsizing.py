"""Reducing a large first population."""

import jax.numpy as jnp

from jaxga._core.population import Population
from jaxga._kernels.ordering import count_smaller, order


def downsize(population: Population, size: int, focus: int | None = None) -> Population:
    """Keep the `size` members with the lowest sum of ranks over the objectives."""
    if size == population.size:
        return population
    columns = population.objectives.T if focus is None else [population.objectives[:, focus]]
    cumulative = jnp.stack([count_smaller(column) for column in columns]).sum(axis=0)
    return population.take(order(*population.sort_keys(cumulative.astype(float)))[:size])
