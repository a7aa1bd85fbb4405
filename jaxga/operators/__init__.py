"""The parts that algorithms are made of. See docs/operators.md."""

from jaxga.operators.arrangements import OrderCrossover, Rearrangement, Transfer
from jaxga.operators.axis_search import AxisSearch
from jaxga.operators.base import (
    Clip,
    Context,
    Crossover,
    Death,
    Diversity,
    Mutation,
    Repair,
    Ring,
    Scaling,
    Selection,
    Survival,
)
from jaxga.operators.covariance import Covariance
from jaxga.operators.crossover import SBX, Blend, Heuristic, SinglePoint, Switching
from jaxga.operators.descent import Descent, EndDescent
from jaxga.operators.differential import Differential
from jaxga.operators.digits.crossover import DigitCrossover, UniformCrossover
from jaxga.operators.digits.encoding import Digits
from jaxga.operators.digits.mutation import BitFlip, DigitMutation
from jaxga.operators.diversity import NeighbourCount, Proximity, RandomBins, Sharing
from jaxga.operators.hopping import Hopping
from jaxga.operators.local_search import SLSQP, GradientSteps, LocalSearch
from jaxga.operators.migration import Migration
from jaxga.operators.mutation import (
    BoundaryMutation,
    GaussianMutation,
    GosetMutation,
    IntegerMutation,
    NonUniformMutation,
    PolynomialMutation,
    UniformMutation,
    VectorMutation,
)
from jaxga.operators.pareto_survival import (
    Crowding,
    PrunedCrowding,
    ReferenceDirections,
    ShiftedDensity,
)
from jaxga.operators.projection import Projection
from jaxga.operators.random_search import RandomSearch
from jaxga.operators.scaling import (
    LinearScaling,
    MappedScaling,
    OffsetScaling,
    QuadraticScaling,
    SigmaTruncation,
)
from jaxga.operators.selection import (
    SUS,
    ComparisonTournament,
    GeometricRanking,
    LinearRanking,
    Roulette,
    Tournament,
)
from jaxga.operators.survival import (
    AgeDeath,
    Elitism,
    FitnessDeath,
    Generational,
    MixedDeath,
    MuPlusLambda,
    ParentDeath,
    RandomDeath,
    Reinsertion,
    Replacement,
)

__all__ = [
    "SBX",
    "SLSQP",
    "SUS",
    "AgeDeath",
    "AxisSearch",
    "BitFlip",
    "Blend",
    "BoundaryMutation",
    "Clip",
    "ComparisonTournament",
    "Context",
    "Covariance",
    "Crossover",
    "Crowding",
    "Death",
    "Descent",
    "Differential",
    "DigitCrossover",
    "DigitMutation",
    "Digits",
    "Diversity",
    "Elitism",
    "EndDescent",
    "FitnessDeath",
    "GaussianMutation",
    "Generational",
    "GeometricRanking",
    "GosetMutation",
    "GradientSteps",
    "Heuristic",
    "Hopping",
    "IntegerMutation",
    "LinearRanking",
    "LinearScaling",
    "LocalSearch",
    "MappedScaling",
    "Migration",
    "MixedDeath",
    "MuPlusLambda",
    "Mutation",
    "NeighbourCount",
    "NonUniformMutation",
    "OffsetScaling",
    "OrderCrossover",
    "ParentDeath",
    "PolynomialMutation",
    "Projection",
    "Proximity",
    "PrunedCrowding",
    "QuadraticScaling",
    "RandomBins",
    "RandomDeath",
    "RandomSearch",
    "Rearrangement",
    "ReferenceDirections",
    "Reinsertion",
    "Repair",
    "Replacement",
    "Ring",
    "Roulette",
    "Scaling",
    "Selection",
    "Sharing",
    "ShiftedDensity",
    "SigmaTruncation",
    "SinglePoint",
    "Survival",
    "Switching",
    "Tournament",
    "Transfer",
    "UniformCrossover",
    "UniformMutation",
    "VectorMutation",
]
