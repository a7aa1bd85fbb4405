"""The algorithms by name, for the command line and the dashboard."""

from jaxga.algorithms.adaptive import Adaptive
from jaxga.algorithms.annealing import Annealing
from jaxga.algorithms.base import Algorithm
from jaxga.algorithms.ccmo import CCMO
from jaxga.algorithms.cmaes import CMAES
from jaxga.algorithms.de import DE
from jaxga.algorithms.ga import GA
from jaxga.algorithms.gaot import GAOT
from jaxga.algorithms.goset import GOSET
from jaxga.algorithms.nsga2 import NSGA2
from jaxga.algorithms.nsga3 import NSGA3
from jaxga.algorithms.vgga import VGGA

ALGORITHMS: dict[str, type[Algorithm]] = {
    cls.__name__.upper(): cls
    for cls in (Adaptive, GA, NSGA2, NSGA3, GOSET, GAOT, VGGA, CMAES, DE, Annealing, CCMO)
}
