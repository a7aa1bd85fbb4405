"""Who forms the next generation, for one objective. Feasibility comes first."""

import jax.numpy as jnp
from jax import Array

from jaxga._core.component import probability
from jaxga._core.population import Population
from jaxga._kernels.arrays import positions, take
from jaxga._kernels.ordering import best_of_both
from jaxga.operators.base import Context, Survival


class MuPlusLambda(Survival):
    """(μ+λ): the best of parents and offspring together. Offspring win ties, to cross plateaus."""

    def __call__(
        self, key: Array, parents: Population, offspring: Population, context: Context
    ) -> Population:
        keys = [g.sort_keys(g.objectives[:, context.focus or 0]) for g in (offspring, parents)]
        return offspring.take_from_both(parents, best_of_both(*keys))


class Elitism(Survival):
    """The offspring replace their parents, but the best parents replace the worst offspring."""

    fraction: float = probability(0.02, "Share of the parents that is kept; at least one is.")

    def __call__(
        self, key: Array, parents: Population, offspring: Population, context: Context
    ) -> Population:
        elites = jnp.maximum(jnp.round(self.fraction * parents.size), 1).astype(jnp.int32)
        return _keep_best(jnp.minimum(elites, parents.valid.sum()), parents, offspring, context)


class Generational(Survival):
    """The offspring replace their parents, with no elite."""

    def __call__(
        self, key: Array, parents: Population, offspring: Population, context: Context
    ) -> Population:
        if offspring.size == parents.size:
            return offspring
        return _keep_best(jnp.int32(0), parents, offspring, context)


def _keep_best(
    count: Array, parents: Population, offspring: Population, context: Context
) -> Population:
    """The best `count` parents, or as many as it takes to fill up, then the best offspring."""
    count = jnp.maximum(count, parents.size - offspring.size)
    slot = positions(parents.size)
    child = parents.size + take(
        offspring.best_first(context.focus or 0), jnp.maximum(slot - count, 0)
    )
    return parents.take_from_both(
        offspring, jnp.where(slot < count, parents.best_first(context.focus or 0), child)
    )
