"""The algorithm used when the caller names none."""

from jaxga.algorithms.base import Algorithm
from jaxga.algorithms.ga import GA
from jaxga.algorithms.nsga2 import NSGA2
from jaxga.space import Space


def default_algorithm(space: Space, objectives: int | None, evaluations: int | None) -> Algorithm:
    """Pick by the number of objectives.

    A host objective shows that number only once it is called, so every default draws the same
    first population.
    """
    population = 100 if evaluations is None else min(100, max(evaluations // 10, 2))
    return GA(population) if objectives in (None, 1) else NSGA2(population)
