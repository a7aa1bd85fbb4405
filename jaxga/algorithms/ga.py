"""The real-coded genetic algorithm."""

from dataclasses import KW_ONLY

from jax import Array

from jaxga.algorithms.base import require_one_objective
from jaxga.algorithms.breeding import Breeding
from jaxga.operators.base import Context, Crossover, part
from jaxga.operators.crossover import SBX
from jaxga.operators.fitness import fitness_of
from jaxga.space import Space


class GA(Breeding):
    """A genetic algorithm for one objective, with every part swappable.

    By default: binary tournament, SBX, polynomial mutation and (μ+λ) survival.

    >>> from jaxga.operators import Blend
    >>> GA(population=50, crossover=Blend(alpha=0.3)).crossover.alpha
    0.3
    """

    _: KW_ONLY
    crossover: Crossover | None = part(
        SBX(eta=5.0, gene_rate=1.0), "Recombines pairs.", Crossover, optional=True
    )

    def check(self, space: Space, objectives: int | None) -> None:
        super().check(space, objectives)
        require_one_objective(self, objectives)

    def fitness(self, key: Array, context: Context) -> Array:
        return fitness_of(context.population)
