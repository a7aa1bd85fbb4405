"""NSGA-II (Deb, Pratap, Agarwal and Meyarivan, 2002)."""

from dataclasses import KW_ONLY
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxga._core.component import count, probability
from jaxga._core.population import Population
from jaxga._kernels import random
from jaxga._kernels.arrays import materialize, select_rows, take
from jaxga.algorithms.base import Offspring
from jaxga.algorithms.breeding import CROSSOVER_HELP, SURVIVAL_HELP, Breeding, cross, mutate
from jaxga.operators.base import Context, Crossover, invoke, part
from jaxga.operators.crossover import SBX
from jaxga.operators.mutation import PolynomialMutation
from jaxga.operators.pareto_survival import Crowding, ParetoSurvival
from jaxga.operators.selection import Tournament


class NSGA2(Breeding):
    """The elitist non-dominated sorting algorithm, for two or more objectives.

    Survival leaves the population sorted, best first, so a member's place is its fitness and one
    ranking in each generation serves both survival and selection.
    """

    _: KW_ONLY
    crossover: Crossover | None = part(
        SBX(eta=10.0, rate=1.0), CROSSOVER_HELP, Crossover, optional=True
    )
    survival: ParetoSurvival = part(Crowding(), SURVIVAL_HELP, ParetoSurvival)

    pool: int | None = count(
        None, "Select a mating pool of this size first, and draw pairs from it.", low=2
    )
    mutation_share: float | None = probability(
        None, "Make children by crossover or, with this probability, by mutation, never by both."
    )

    @classmethod
    def seshadri(
        cls, population: int = 200, *, pool: int | None = None, tournament: int = 2, **settings: Any
    ) -> Self:
        """The form in Seshadri's report: `pool` matings, of which a tenth are mutations."""
        pool = pool or max(population // 2, 2)
        defaults: dict[str, Any] = {
            "selection": Tournament(tournament, replacement=False),
            "crossover": SBX(eta=20.0, rate=1.0, gene_rate=1.0, exchange=0.0),
            "mutation": PolynomialMutation(eta=20.0, rate=1.0),
            "mutation_share": 0.1,
            "offspring": 2 * pool,
        }
        return cls(population, pool=pool, **defaults | settings)

    def init(self, key: Array, context: Context) -> tuple[Population, Any]:
        members, memory = super().init(key, context)
        return invoke(self.survival, key, members, members.part(0, 0), context=context), memory

    def fitness(self, key: Array, context: Context) -> Array:
        members = context.population
        merit = jnp.arange(members.size, 0, -1, dtype=members.objectives.dtype)
        return jnp.where(members.valid, merit, -jnp.inf)

    def parents(self, key: Array, fitness: Array, count: int, context: Context) -> Array:
        if self.pool is None:
            return super().parents(key, fitness, count, context)
        pool_key, first_key, gap_key = random.split(key, 3)
        pool = super().parents(pool_key, fitness, self.pool, context)
        first = random.integers(first_key, (count // 2,), self.pool)
        second = (first + 1 + random.integers(gap_key, (count // 2,), self.pool - 1)) % self.pool
        return materialize(take(pool, jnp.concatenate([first, second])))

    def vary(
        self, crossover_key: Array, mutation_key: Array, parents: Population, context: Context
    ) -> Offspring:
        if self.mutation_share is None:
            return super().vary(crossover_key, mutation_key, parents, context)
        choice_key, mutation_key = random.split(mutation_key)
        first, second = jnp.split(parents.genes, 2)
        crossed = cross(self.crossover, self.repair, crossover_key, parents.genes, context)
        # A mutation has one child; the other place stays a copy, which is never evaluated.
        mutated = jnp.concatenate(
            [mutate(self.mutation, self.repair, mutation_key, first, context), second]
        )
        is_mutation = jnp.tile(random.bernoulli(choice_key, self.mutation_share, (len(first),)), 2)
        return Offspring(
            select_rows(is_mutation, mutated, crossed)[: self.children],
            parents.part(0, self.children),
        )
