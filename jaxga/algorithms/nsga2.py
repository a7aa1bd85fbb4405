"""NSGA-II (Deb, Pratap, Agarwal and Meyarivan, 2002)."""

from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxga.algorithms.breeding import Breeding
from jaxga.operators.base import Context, Crossover, invoke, part
from jaxga.operators.crossover import SBX
from jaxga.operators.pareto_survival import Crowding, ParetoSurvival
from jaxga.population import Population


class NSGA2(Breeding):
    """The elitist non-dominated sorting algorithm, for two or more objectives.

    Survival leaves the population sorted, best first, so a member's place is its fitness and one
    ranking in each generation serves both survival and selection.
    """

    _: KW_ONLY
    crossover: Crossover | None = part(
        SBX(eta=10.0, rate=1.0), "Recombines pairs.", Crossover, optional=True
    )
    survival: ParetoSurvival = part(Crowding(), "Forms the next generation.", ParetoSurvival)

    def init(self, key: Array, context: Context) -> tuple[Population, Any]:
        members = context.population
        return invoke(self.survival, key, members, members.part(0, 0), context=context), ()

    def fitness(self, key: Array, context: Context) -> Array:
        members = context.population
        merit = jnp.arange(members.size, 0, -1, dtype=members.objectives.dtype)
        return jnp.where(members.valid, merit, -jnp.inf)
