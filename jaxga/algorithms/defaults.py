"""The algorithm used when the caller names none. docs/figures.md has the measurements behind it."""

from jaxga.algorithms.adaptive import Adaptive
from jaxga.algorithms.base import Algorithm
from jaxga.algorithms.ga import GA
from jaxga.algorithms.nsga2 import NSGA2
from jaxga.algorithms.nsga3 import NSGA3
from jaxga.operators.covariance import Covariance
from jaxga.operators.pareto_survival import PrunedCrowding
from jaxga.problem.space import Space

# Beyond this a covariance matrix takes too long to learn, and too much room in each run.
_MOST_GENES_FOR_COVARIANCE = 200
# For each entry of the covariance. A smaller budget ends before a restart with more samples could
# pay, so no generation carries the spare rows for one.
_EVALUATIONS_TO_LEARN = 30


def default_algorithm(space: Space, objectives: int | None, evaluations: int | None) -> Algorithm:
    """Pick by the number of objectives.

    A host objective shows that number only once it is called, so every default draws the same
    first population.
    """
    size = 100 if evaluations is None else min(100, max(evaluations // 10, 2))
    if objectives == 2:
        return NSGA2(size, survival=PrunedCrowding())
    if objectives is not None and objectives > 2:
        return NSGA3(size)
    if space.size > _MOST_GENES_FOR_COVARIANCE:
        return GA(size)
    # When evaluations are the limit, the cloud, which learns faster, gets most of them at first.
    share, covariance = 1.0 if evaluations is None else 0.1, Covariance()
    if evaluations is not None and evaluations < _EVALUATIONS_TO_LEARN * space.size**2:
        covariance = Covariance(most_samples=covariance.fewest_samples(space.size))
    return Adaptive(
        min(size, 30), initial_population=size, early_share=share, covariance=covariance
    )
