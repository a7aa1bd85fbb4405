"""The algorithm used when the caller names none. docs/figures.md has the measurements behind it."""

from typing import Any, NamedTuple

import numpy as np

from jaxga.algorithms.adaptive import Adaptive
from jaxga.algorithms.annealing import Annealing
from jaxga.algorithms.base import Algorithm
from jaxga.algorithms.ccmo import CCMO
from jaxga.algorithms.cmaes import CMAES
from jaxga.algorithms.ga import GA
from jaxga.algorithms.nsga2 import NSGA2
from jaxga.operators.axis_search import AxisSearch
from jaxga.operators.covariance import Covariance
from jaxga.operators.descent import Descent
from jaxga.operators.pareto_survival import PrunedCrowding
from jaxga.operators.projection import Projection
from jaxga.operators.shifted_density import ShiftedDensity
from jaxga.problem.space import Space

# Beyond this a covariance matrix takes too long to learn, and too much room in each run.
_MOST_GENES_FOR_COVARIANCE = 200
# For each entry of the covariance. A smaller budget ends before a restart with more samples could
# pay, so no generation carries the spare rows for one.
_EVALUATIONS_TO_LEARN = 30
# Up to this many real genes the cloud finishes a point within the usual generations.
_GENES_THE_CLOUD_FINISHES = 10
# With more switches and choices than this, single flips do better than differences.
_MOST_SWITCHES = 30
# Beyond this many constraints, the quadratic program of each step costs too much.
_MOST_CONSTRAINTS = 2000


class Traits(NamedTuple):
    """What the choice depends on, beside the space.

    Attributes:
        objectives: None while a host objective has not been called.
        evaluations: The budget, if there is one.
        constraints: How many values they return; at least 1 if there are any.
        is_steady: Close points give close values, every time, so differences are worth trying.
        is_compiled: JAX can trace the objective, so derivatives may be exact.
    """

    objectives: int | None
    evaluations: int | None
    constraints: int
    has_equalities: bool
    starts: int
    is_noisy: bool
    is_steady: bool
    is_compiled: bool


def default_algorithm(space: Space, traits: Traits) -> Algorithm:
    """A host objective shows its traits only once called, so all draw the same first population."""
    budget = traits.evaluations
    size = 100 if budget is None else min(100, max(budget // 10, 2))
    settings: dict[str, Any] = {"around_start": 0 < traits.starts <= size // 4}
    if (traits.objectives or 1) > 1:
        return _for_fronts(size, space, traits, settings)
    is_combinatorial, is_large = _is_combinatorial(space), space.size > _MOST_GENES_FOR_COVARIANCE
    if traits.is_noisy:
        if is_combinatorial or is_large or size < 4:
            return GA(size, reevaluate=True, **settings)
        # The error that is left falls with the number of samples.
        samples = 200 if budget is None else int(np.clip(budget // (30 + 8 * space.size), 4, 500))
        return CMAES(samples, initial_population=size, restarts=False, **settings)
    if traits.is_steady and not space.discrete.all():
        settings |= _refiners(space, traits, is_combinatorial)
    if is_combinatorial:
        neighbours = 48 if budget is None else int(np.clip(budget // 4000, 8, 48))
        return Annealing(min(size, neighbours), initial_population=size, **settings)
    if is_large:
        return GA(size, **settings)
    if budget is not None:  # the cloud, which learns faster, gets most of the evaluations
        # The axis search does what the population is best at.
        settings |= {"early_share": 0.1, "late_share": 0.25 if "axis_search" in settings else 1.0}
        if budget < _EVALUATIONS_TO_LEARN * space.size**2:
            settings["covariance"] = Covariance(
                most_samples=Covariance().fewest_samples(space.size)
            )
    return Adaptive(min(size, 30), initial_population=size, **settings)


def _for_fronts(size: int, space: Space, traits: Traits, settings: dict[str, Any]) -> Algorithm:
    settings["survival"] = PrunedCrowding() if traits.objectives == 2 else ShiftedDensity()
    if not traits.constraints:
        return NSGA2(size, **settings)
    if traits.has_equalities and not space.discrete.all():
        settings |= {"line_share": 0.3, "projection": Projection()}
    return CCMO(size, **settings)


def _refiners(space: Space, traits: Traits, is_combinatorial: bool) -> dict[str, Any]:
    """Each costs compilation, so it is added only where it pays."""
    reals, budget = int(np.sum(~space.discrete)), traits.evaluations
    is_large, refiners = space.size > _MOST_GENES_FOR_COVARIANCE, dict[str, Any]()
    is_special = traits.constraints or traits.starts or space.scale is not None or is_combinatorial
    has_room = budget is not None and budget >= max(_EVALUATIONS_TO_LEARN * reals**2, 1000 * reals)
    is_dear = not traits.is_compiled or reals > _GENES_THE_CLOUD_FINISHES
    if reals > 2 and not traits.constraints and ((has_room and is_dear) or is_large):
        refiners["axis_search"] = AxisSearch()
    if (is_special or is_dear) and traits.constraints <= _MOST_CONSTRAINTS:
        on_host = 0.5 if traits.constraints or is_large else 0.1
        compiled = 0.02 if budget is None else 0.1 if traits.constraints else 0.05
        refiners["descent"] = Descent(compiled if traits.is_compiled else on_host)
    return refiners


def _is_combinatorial(space: Space) -> bool:
    switches = np.sum(space.discrete & (space.unordered | (space.width <= 4)))
    return bool(space.arrangements) or (switches > _MOST_SWITCHES and 2 * switches >= space.size)


def first_default(space: Space, objectives: int) -> str:
    """The name of the default in release 0.1, whose files do not say that they used it."""
    if objectives > 1:
        return "NSGA2" if objectives == 2 else "NSGA3"
    return "GA" if space.size > _MOST_GENES_FOR_COVARIANCE else "Adaptive"
