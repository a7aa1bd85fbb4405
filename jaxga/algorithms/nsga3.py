"""NSGA-III (Deb and Jain, 2014)."""

from dataclasses import KW_ONLY

from jaxga.algorithms.breeding import CROSSOVER_HELP, SURVIVAL_HELP
from jaxga.algorithms.nsga2 import NSGA2
from jaxga.operators.base import Crossover, part
from jaxga.operators.crossover import SBX
from jaxga.operators.pareto_survival import ParetoSurvival
from jaxga.operators.reference_directions import ReferenceDirections


class NSGA3(NSGA2):
    """NSGA-II with reference directions in place of crowding, for three or more objectives."""

    _: KW_ONLY
    crossover: Crossover | None = part(
        SBX(eta=30.0, rate=1.0), CROSSOVER_HELP, Crossover, optional=True
    )
    survival: ParetoSurvival = part(ReferenceDirections(), SURVIVAL_HELP, ParetoSurvival)
