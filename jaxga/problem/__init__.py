"""What is to be optimised: the problem, its genes, and the space that they span."""

from jaxga.problem.definition import Problem

__all__ = ["Problem"]
