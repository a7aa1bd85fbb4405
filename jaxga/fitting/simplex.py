"""trimga for a fit whose loss or model has no usable gradient."""

import numpy as np
from jax import Array

from jaxga.engine.local import Neighbourhood
from jaxga.engine.points import PointFunction
from jaxga.engine.polish import EVALUATIONS_PER_GENE, descend
from jaxga.fitting.search import Job
from jaxga.fitting.target import Recipe, Target
from jaxga.genes import Real
from jaxga.problem import Problem
from jaxga.pure.assembly import bound_objective


def _cost(unit: Array, target: Target) -> Array:
    return target.cost(target.residuals(unit))


def trim(recipe: Recipe, job: Job) -> np.ndarray:
    """A point of the unit cube that is no worse than the job's start."""
    is_movable = job.box.movable(recipe.space)
    genes = Real(np.where(is_movable, 0, job.start), np.where(is_movable, 1, job.start))
    target = Target(recipe.replace(loss=recipe.loss.for_search), job.curve, job.box)
    problem = Problem(_cost, genes, data=target)
    function = PointFunction(problem, *bound_objective(problem, target, "float64"), None)
    near = Neighbourhood(function, job.start, 0, None, None, EVALUATIONS_PER_GENE * len(job.start))
    near.of(job.start)
    descend(near, 1e-10)
    return near.best.values
