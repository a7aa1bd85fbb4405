"""The cycle that GA and NSGA2 share: select, cross, mutate, survive."""

from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxga._core.component import count
from jaxga._core.population import Population
from jaxga._kernels import random
from jaxga._kernels.arrays import materialize
from jaxga.algorithms.base import Algorithm, Offspring
from jaxga.operators.base import (
    Context,
    Crossover,
    Mutation,
    Repair,
    Selection,
    Survival,
    apply,
    invoke,
    part,
)
from jaxga.operators.crossover import SBX
from jaxga.operators.mutation import PolynomialMutation
from jaxga.operators.repair import Clip
from jaxga.operators.selection import Tournament
from jaxga.operators.survival import MuPlusLambda

SELECTION_HELP = "Chooses the parents."
CROSSOVER_HELP = "Recombines pairs of parents."
MUTATION_HELP = "Perturbs the children."
REPAIR_HELP = "Returns stray genes to their range."
SURVIVAL_HELP = "Forms the next generation."


class Breeding(Algorithm):
    """An algorithm made of one operator in each role; subclasses say what fitness is."""

    _: KW_ONLY
    selection: Selection = part(Tournament(), SELECTION_HELP, Selection)
    crossover: Crossover | None = part(SBX(), CROSSOVER_HELP, Crossover, optional=True)
    mutation: Mutation | None = part(PolynomialMutation(), MUTATION_HELP, Mutation, optional=True)
    repair: Repair = part(Clip(), REPAIR_HELP, Repair)
    survival: Survival = part(MuPlusLambda(), SURVIVAL_HELP, Survival)
    offspring: int | None = count(
        None, "Children in each region and generation; by default as many as it has members."
    )

    @property
    def children(self) -> int:
        return self.offspring or self.region_size

    def fitness(self, key: Array, context: Context) -> Array:
        raise NotImplementedError

    def init(self, key: Array, context: Context) -> tuple[Population, Any]:
        """The memory is the index of each child's parent."""
        return context.population, jnp.zeros(self.children, jnp.int32)

    def ask(self, key: Array, memory: Any, context: Context, stage: int) -> tuple[Offspring, Any]:
        fitness_key, selection_key, crossover_key, mutation_key = random.split(key, 4)
        size = self.children
        chosen = self.parents(
            selection_key, self.fitness(fitness_key, context), size + size % 2, context
        )
        parents = materialize(context.population.take(chosen))
        offspring = self.vary(
            crossover_key, mutation_key, parents, context._replace(parents=chosen)
        )
        return offspring, chosen[:size]

    def parents(self, key: Array, fitness: Array, count: int, context: Context) -> Array:
        return select(self.selection, key, fitness, count, context)

    def vary(
        self, crossover_key: Array, mutation_key: Array, parents: Population, context: Context
    ) -> Offspring:
        genes = cross(self.crossover, self.repair, crossover_key, parents.genes, context)
        # The engine clips every candidate anyway.
        repair = _as_they_are if type(self.repair) is Clip else self.repair
        genes = mutate(self.mutation, repair, mutation_key, genes[: self.children], context)
        return Offspring(genes, parents.part(0, self.children))

    def tell(
        self, key: Array, memory: Any, offspring: Population, context: Context, stage: int
    ) -> tuple[Population, Any]:
        context = context._replace(parents=memory)
        return survive("survival", self.survival, key, offspring, context), memory


def checked_indices(stage: str, indices: Any, count: int) -> Array:
    """What an operator, perhaps the user's, returned."""
    indices = jnp.asarray(indices)
    if indices.shape != (count,) or not jnp.issubdtype(indices.dtype, jnp.integer):
        raise ValueError(
            f"the {stage} operator must return {count} integer indices, "
            f"got {indices.dtype} of shape {indices.shape}"
        )
    return materialize(indices.astype(jnp.int32))


def select(operator: Any, key: Array, fitness: Array, count: int, context: Context) -> Array:
    chosen = apply("selection", operator, key, fitness, count, context=context)
    return checked_indices("selection", chosen, count)


def survive(
    stage: str, operator: Any, key: Array, offspring: Population, context: Context
) -> Population:
    parents = context.population
    survivors = apply(stage, operator, key, parents, offspring, context=context)
    if not isinstance(survivors, Population) or survivors.size != parents.size:
        raise ValueError(f"the {stage} operator must return a Population of {parents.size}")
    return survivors


def cross(operator: Any, repair: Any, key: Array, parents: Array, context: Context) -> Array:
    """Cross the first half of `parents` with the second; each child takes its parent's row."""
    if operator is None:
        return parents
    first, second = jnp.split(parents, 2)
    children = apply("crossover", operator, key, first, second, context=context)
    if not isinstance(children, tuple | list) or len(children) != 2:
        raise ValueError("the crossover operator must return two arrays of children")
    repaired = [_repaired("crossover", repair, genes, first, context) for genes in children]
    return materialize(jnp.concatenate(repaired))


def mutate(operator: Any, repair: Any, key: Array, genes: Array, context: Context) -> Array:
    if operator is None:
        return genes
    mutated = apply("mutation", operator, key, genes, context=context)
    return _repaired("mutation", repair, mutated, genes, context)


def _as_they_are(genes: Array) -> Array:
    return genes


def _repaired(stage: str, repair: Any, genes: Array, like: Array, context: Context) -> Array:
    if jnp.shape(genes) != like.shape:
        raise ValueError(
            f"the {stage} operator must keep the shape {like.shape}, got {jnp.shape(genes)}"
        )
    return invoke(repair, genes.astype(like.dtype), context=context)
