"""The parts that algorithms are made of. See docs/operators.md."""

from jaxga.operators.base import Context, Crossover, Mutation, Repair, Selection, Survival
from jaxga.operators.crossover import SBX, Blend
from jaxga.operators.migration import Migration
from jaxga.operators.mutation import PolynomialMutation
from jaxga.operators.pareto_survival import Crowding
from jaxga.operators.repair import Clip, Ring
from jaxga.operators.selection import Roulette, Tournament
from jaxga.operators.survival import Elitism, Generational, MuPlusLambda

__all__ = [
    "SBX",
    "Blend",
    "Clip",
    "Context",
    "Crossover",
    "Crowding",
    "Elitism",
    "Generational",
    "Migration",
    "MuPlusLambda",
    "Mutation",
    "PolynomialMutation",
    "Repair",
    "Ring",
    "Roulette",
    "Selection",
    "Survival",
    "Tournament",
]
