"""NSGA-III (Deb and Jain, 2014)."""

from dataclasses import KW_ONLY

from jaxga.algorithms import steps
from jaxga.algorithms.nsga2 import NSGA2
from jaxga.operators.base import Crossover, part
from jaxga.operators.crossover import SBX
from jaxga.operators.pareto_survival import ParetoSurvival
from jaxga.operators.reference_directions import ReferenceDirections


class NSGA3(NSGA2):
    """NSGA-II with reference directions in place of crowding, for three or more objectives.

    Its generation is that of `NSGA2`; only the default survival and crossover differ.

    Example:
        >>> from jaxga.operators import ReferenceDirections
        >>> NSGA3(92, survival=ReferenceDirections(91)).survival.directions
        91
    """

    _: KW_ONLY
    crossover: Crossover | None = part(
        SBX(eta=30.0, rate=1.0), steps.CROSSOVER_HELP, Crossover, optional=True
    )
    survival: ParetoSurvival = part(ReferenceDirections(), steps.SURVIVAL_HELP, ParetoSurvival)
