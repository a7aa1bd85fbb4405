"""What algorithms that reduce each member to one fitness have in common."""

from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxga._core.component import count, option
from jaxga._core.population import Population
from jaxga._kernels import random
from jaxga.algorithms.base import Algorithm, Offspring
from jaxga.operators.base import Context, Diversity, Scaling, apply, invoke, part
from jaxga.operators.diversity import penalties
from jaxga.operators.fitness import fitness_of
from jaxga.operators.random_search import RandomSearch
from jaxga.operators.scaling import scaled_shares
from jaxga.problem.space import Space

SCALING_HELP = "Sets the selection pressure."
DIVERSITY_HELP = "Lowers the fitness of crowded members."
SEARCH_HELP = "Explores around the best member."


class Scored(Algorithm):
    """Adds scaling, diversity control and a second stage of random search.

    Subclasses write `breed` and `succeed`, the ask and tell of the first stage, and have `repair`.
    """

    _: KW_ONLY
    objective: int | None = count(None, "Optimise only this objective of several, from 0.", low=0)
    scaling: Scaling | None = part(None, SCALING_HELP, Scaling)
    diversity: Diversity | None = part(None, DIVERSITY_HELP, Diversity)
    random_search: RandomSearch | None = part(None, SEARCH_HELP, RandomSearch)
    reevaluate: bool = option(False, "Evaluate every member in every generation, as noise needs.")

    @property
    def focus(self) -> int | None:
        return self.objective

    @property
    def stages(self) -> int:
        return 1 if self.random_search is None else 2

    def check(self, space: Space, objectives: int | None) -> None:
        super().check(space, objectives)
        if objectives and (self.objective or 0) >= objectives:
            raise ValueError(
                f"objective={self.objective} counts from 0, and there are {objectives} objectives"
            )

    def is_due(self, stage: int, key: Array, progress: Array) -> Array | bool:
        return self.random_search is not None and self.random_search.is_due(key, progress)

    def fitness(self, key: Array, context: Context) -> Array:
        """Scaled, weighted over the objectives, and last of all penalised for crowding."""
        members = context.population
        count = members.objectives.shape[1]
        columns = range(count) if self.objective is None else [self.objective]
        if len(columns) == 1 and self.scaling is None and self.diversity is None:
            return fitness_of(members, columns[0])
        weight_key, diversity_key = random.split(key)
        weights = objective_weights(weight_key, len(columns))
        raw = [fitness_of(members, column) for column in columns]
        fitness = apply("scaling", aggregate, self.scaling, raw, weights, context=context)
        if self.diversity is not None:
            fitness *= apply("diversity", penalties, self.diversity, diversity_key, context=context)
        return jnp.where(members.valid, fitness, -jnp.inf)

    def ask(self, key: Array, memory: Any, context: Context, stage: int) -> tuple[Offspring, Any]:
        if self.random_search is None or stage == 0:
            return self.breed(key, memory, context)
        genes, origin = apply(
            "random search", RandomSearch.mutants, self.random_search, key, context=context
        )
        return Offspring(invoke(self.repair, genes, context=context), origin), memory  # type: ignore[attr-defined]

    def tell(
        self, key: Array, memory: Any, offspring: Population, context: Context, stage: int
    ) -> tuple[Population, Any]:
        if self.random_search is None or stage == 0:
            return self.succeed(key, memory, offspring, context), memory
        return apply(
            "random search", RandomSearch.adopt, self.random_search, offspring, context=context
        ), memory

    def breed(self, key: Array, memory: Any, context: Context) -> tuple[Offspring, Any]:
        raise NotImplementedError

    def succeed(
        self, key: Array, memory: Any, offspring: Population, context: Context
    ) -> Population:
        raise NotImplementedError


def objective_weights(key: Array, count: int) -> Array:
    """Random weights that sum to 1."""
    draws = 1 - random.uniform(key, (count,))
    return draws / draws.sum() if count > 1 else jnp.ones(1)


def aggregate(
    scaling: Any, columns: list[Array], weights: Array, context: Context | None = None
) -> Array:
    shares = jnp.stack([scaled_shares(scaling, column, context) for column in columns])
    return jnp.sum(weights[:, None] * shares, axis=0)
