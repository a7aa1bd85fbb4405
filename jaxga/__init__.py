"""Genetic algorithms on JAX: thousands of seeded runs in one call."""

from jaxga import benchmarks, operators, pareto, plots, pure
from jaxga.algorithms.ga import GA
from jaxga.algorithms.nsga2 import NSGA2
from jaxga.engine.api import maximize, minimize, solve
from jaxga.engine.result import Result
from jaxga.genes import Choice, Integer, Log, Real
from jaxga.problem import Problem

__all__ = [
    "GA",
    "NSGA2",
    "Choice",
    "Integer",
    "Log",
    "Problem",
    "Real",
    "Result",
    "benchmarks",
    "maximize",
    "minimize",
    "operators",
    "pareto",
    "plots",
    "pure",
    "solve",
]
