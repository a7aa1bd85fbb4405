"""What is to be optimised: the problem, its genes, and the space that they span."""

from jaxga.problem.definition import Problem
from jaxga.problem.genes import Gene, Interval
from jaxga.problem.layout import SpaceDescription, build_space, declared_space, describe_space
from jaxga.problem.space import KINDS

__all__ = [
    "KINDS",
    "Gene",
    "Interval",
    "Problem",
    "SpaceDescription",
    "build_space",
    "declared_space",
    "describe_space",
]
