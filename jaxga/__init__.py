"""Genetic algorithms on JAX: thousands of seeded runs in one call."""

from jaxga import benchmarks, goset, operators, pareto, plots, pure
from jaxga.algorithms.ga import GA
from jaxga.algorithms.gaot import GAOT
from jaxga.algorithms.goset import GOSET
from jaxga.algorithms.nsga2 import NSGA2
from jaxga.algorithms.vgga import VGGA
from jaxga.engine.api import maximize, minimize, solve
from jaxga.engine.asktell import AskTell
from jaxga.engine.polish import trimga
from jaxga.engine.profiling import profile
from jaxga.engine.result import Result, load
from jaxga.genes import Choice, Integer, Log, Real
from jaxga.problem import Problem

__all__ = [
    "GA",
    "GAOT",
    "GOSET",
    "NSGA2",
    "VGGA",
    "AskTell",
    "Choice",
    "Integer",
    "Log",
    "Problem",
    "Real",
    "Result",
    "benchmarks",
    "goset",
    "load",
    "maximize",
    "minimize",
    "operators",
    "pareto",
    "plots",
    "profile",
    "pure",
    "solve",
    "trimga",
]
