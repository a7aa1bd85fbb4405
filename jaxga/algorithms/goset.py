"""GOSET 2.3 (Sudhoff and Lee, Purdue University). docs/goset.md lists the departures."""

from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxga._core.component import probability
from jaxga._core.population import Population
from jaxga._kernels import random
from jaxga._kernels.arrays import materialize, positions, select_rows, take
from jaxga.algorithms.base import Offspring
from jaxga.algorithms.breeding import (
    CROSSOVER_HELP,
    REPAIR_HELP,
    SELECTION_HELP,
    checked_indices,
    cross,
    mutate,
    select,
    survive,
)
from jaxga.algorithms.scored import DIVERSITY_HELP, SCALING_HELP, SEARCH_HELP, Scored
from jaxga.operators.base import (
    Context,
    Crossover,
    Death,
    Diversity,
    Mutation,
    Repair,
    Scaling,
    Selection,
    Survival,
    apply,
    part,
)
from jaxga.operators.crossover import SBX
from jaxga.operators.death import RandomDeath, heirs
from jaxga.operators.diversity import Proximity
from jaxga.operators.mutation import GosetMutation
from jaxga.operators.random_search import RandomSearch
from jaxga.operators.reinsertion import Reinsertion
from jaxga.operators.repair import Clip
from jaxga.operators.scaling import OffsetScaling
from jaxga.operators.selection import Tournament


class GOSET(Scored):
    """The Genetic Optimization System Engineering Tool, for one objective or several.

    Children replace part of the population, mutation reaches all of it, and elitism puts back what
    was lost. The defaults are the manual's; `jaxga.goset.GAP` takes its parameter names.
    """

    _: KW_ONLY
    scaling: Scaling | None = part(OffsetScaling(), SCALING_HELP, Scaling, optional=True)
    diversity: Diversity | None = part(Proximity(), DIVERSITY_HELP, Diversity, optional=True)
    random_search: RandomSearch | None = part(
        RandomSearch(), SEARCH_HELP, RandomSearch, optional=True
    )
    selection: Selection = part(Tournament(4), SELECTION_HELP, Selection)
    death: Death = part(RandomDeath(), "Picks the members that children replace.", Death)
    replaced: float = probability(0.6, "Share of the population that children replace.")
    crossover: Crossover | None = part(
        SBX(eta=2.0, rate=1.0, gene_rate=1.0, exchange=0.0),
        CROSSOVER_HELP,
        Crossover,
        optional=True,
    )
    mutation: Mutation | None = part(
        GosetMutation(), "Perturbs any member.", Mutation, optional=True
    )
    repair: Repair = part(Clip(), REPAIR_HELP, Repair)
    elitism: Survival | None = part(Reinsertion(), "Puts back the best.", Survival, optional=True)

    usual_generations = 100
    records_x = True

    def breed(self, key: Array, memory: Any, context: Context) -> tuple[Offspring, Any]:
        fitness_key, selection_key, death_key, crossover_key, mutation_key = random.split(key, 5)
        members = context.population
        size, pairs = members.size, (members.size + 1) // 2
        fitness = materialize(self.fitness(fitness_key, context))
        chosen = select(self.selection, selection_key, fitness, 2 * pairs, context)
        children = cross(
            self.crossover,
            self.repair,
            crossover_key,
            materialize(take(members.genes, chosen)),
            context._replace(parents=chosen),
        )

        # A full set of children is made and the first few pairs are born, so the share is traced.
        birth_order = positions(2 * pairs).reshape(2, pairs).T.ravel()[:size]
        dead = apply(
            "death", self.death, death_key, fitness, take(chosen, birth_order), context=context
        )
        heir = heirs(checked_indices("death", dead, size), size, jnp.round(self.replaced * size))
        child, is_new = materialize((take(birth_order, jnp.maximum(heir, 0)), heir >= 0))
        origin = members.take(materialize(jnp.where(is_new, take(chosen, child), positions(size))))
        origin = materialize(origin._replace(age=jnp.where(is_new, 1, origin.age)))
        genes = select_rows(is_new, take(children, child), members.genes)
        genes = mutate(self.mutation, self.repair, mutation_key, genes, context)
        return Offspring(genes, origin, jnp.ones(size, bool) if self.reevaluate else None), memory

    def succeed(
        self, key: Array, memory: Any, offspring: Population, context: Context
    ) -> Population:
        return (
            offspring
            if self.elitism is None
            else survive("elitism", self.elitism, key, offspring, context)
        )
