"""Non-dominated ranking, crowding and the quality of a front. Every objective is minimised."""

from jaxga.pareto.crowding import crowding_distance
from jaxga.pareto.indicators import hypervolume, igd, igd_plus, knee
from jaxga.pareto.ranking import nondominated, rank

__all__ = ["crowding_distance", "hypervolume", "igd", "igd_plus", "knee", "nondominated", "rank"]
