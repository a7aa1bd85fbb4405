"""trimga for a fit whose loss or model has no usable gradient."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxga.engine.host.neighbourhood import Neighbourhood
from jaxga.engine.host.point_function import PointFunction
from jaxga.engine.host.polish import EVALUATIONS_PER_GENE, descend
from jaxga.fitting.jobs import Job
from jaxga.fitting.target import Recipe, Target
from jaxga.problem.genes import Real
from jaxga.problem.layout import build_space
from jaxga.problem.space import Space
from jaxga.pure.objective import Evaluation, Objective


class _Cost(Objective):
    """The objective of the simplex, whose `data` is a `Target`."""

    def __call__(self, space: Space, values: Array, context: Any) -> Evaluation:
        target = self.data
        return Evaluation(
            jax.vmap(lambda unit: target.cost(target.residuals(unit)))(values)[:, None]
        )


def trim(recipe: Recipe, job: Job) -> np.ndarray:
    """A point of the unit cube that is no worse than the job's start."""
    is_movable = job.box.movable(recipe.space) & ~job.held
    genes = Real(np.where(is_movable, 0, job.start), np.where(is_movable, 1, job.start))
    target = Target.of(recipe, job).for_search
    function = PointFunction(_Cost(target), build_space(genes))
    near = Neighbourhood(function, job.start, 0, None, None, EVALUATIONS_PER_GENE * len(job.start))
    near.of(job.start)
    descend(near, 1e-10)
    return near.best.values
