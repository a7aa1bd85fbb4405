"""From objectives and constraints to the single number that selection compares."""

import jax.numpy as jnp
from jax import Array

from jaxga._core.population import Population
from jaxga._kernels.ordering import count_smaller
from jaxga.pareto.crowding import finite


def fitness_of(population: Population, objective: int = 0) -> Array:
    """The negated objective, with infeasible members below the worst feasible one.

    The infeasible are spaced by the rank of their violation over the span of the feasible, so
    neither the units of the constraints nor rounding can change their order.
    """
    fitness = -population.objectives[:, objective]
    if population.violation is None:
        return fitness
    feasible, bounded = population.feasible, finite(fitness)
    worst = jnp.where(feasible.any(), jnp.min(jnp.where(feasible, bounded, jnp.inf)), 0)
    span = jnp.max(jnp.where(feasible, bounded, worst)) - worst
    resolution = 4 * population.size * jnp.finfo(fitness.dtype).eps * jnp.abs(worst)
    span = jnp.maximum(span, resolution)
    step = jnp.where(span > 0, span, 1) / population.size
    behind = count_smaller(population.violation) - feasible.sum() + 1
    penalised = worst - step * behind.astype(fitness.dtype)
    return jnp.where(feasible | ~population.valid, fitness, penalised)


def odds(fitness: Array) -> Array:
    """Selection probabilities proportional to fitness, valid for any input.

    If a value is negative, all are shifted so that the lowest is 0. Members at +inf share
    everything; failed members (NaN, -inf) get nothing unless all have failed.
    """
    valid = fitness > -jnp.inf
    lowest = jnp.minimum(jnp.min(jnp.where(valid, fitness, 0)), 0)
    weights = jnp.where(valid, fitness / 8 - lowest / 8, 0)  # so that nothing overflows
    top = weights.max()
    weights = jnp.where(top == jnp.inf, weights == jnp.inf, weights / jnp.where(top > 0, top, 1))
    weights = jnp.where(top > 0, weights, valid | ~valid.any())
    return weights / weights.sum()
