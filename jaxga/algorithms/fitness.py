"""Reducing each member to the one number that selection compares."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxga._kernels import random
from jaxga._kernels.arrays import materialize
from jaxga.operators.base import Context, apply
from jaxga.operators.diversity import penalties
from jaxga.operators.fitness import fitness_of
from jaxga.operators.scaling import scaled_shares

OBJECTIVE_HELP = "Optimise only this objective of several, counted from 0."
SCALING_HELP = "Rescales the fitness, which sets the selection pressure."
DIVERSITY_HELP = "Lowers the fitness of crowded members."
SEARCH_HELP = "Explores around the best member, in a second stage of the generation."
REEVALUATE_HELP = "Evaluate every member in every generation, as a noisy objective needs."


def scaled_fitness(scaling: Any, diversity: Any, key: Array, context: Context) -> Array:
    """Scaled, weighted at random over the objectives, and last of all penalised for crowding."""
    members = context.population
    columns = range(members.objectives.shape[1]) if context.focus is None else [context.focus]
    if len(columns) == 1 and scaling is None and diversity is None:
        return fitness_of(members, columns[0])
    weight_key, diversity_key = random.split(key)
    weights = objective_weights(weight_key, len(columns))
    raw = [fitness_of(members, column) for column in columns]
    fitness = apply("scaling", aggregate, scaling, raw, weights, context=context)
    if diversity is not None:
        fitness *= apply("diversity", penalties, diversity, diversity_key, context=context)
    return materialize(jnp.where(members.valid, fitness, -jnp.inf))


def fitness_by_place(context: Context) -> Array:
    """For a population that is sorted, best first."""
    members = context.population
    merit = jnp.arange(members.size, 0, -1, dtype=members.objectives.dtype)
    return jnp.where(members.valid, merit, -jnp.inf)


def objective_weights(key: Array, count: int) -> Array:
    """Random weights that sum to 1."""
    draws = 1 - random.uniform(key, (count,))
    return draws / draws.sum() if count > 1 else jnp.ones(1)


def aggregate(
    scaling: Any, columns: list[Array], weights: Array, context: Context | None = None
) -> Array:
    shares = jnp.stack([scaled_shares(scaling, column, context) for column in columns])
    return jnp.sum(weights[:, None] * shares, axis=0)
