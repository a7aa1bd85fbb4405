"""Carrying members over to a run of another shape. Exported scripts import this."""

from typing import Any

import numpy as np

from jaxga.algorithms.base import Algorithm
from jaxga.plots.canvas import one_run
from jaxga.problem.layout import build_space
from jaxga.results.result import Result


def members_within(result: Result, space: Any, algorithm: Algorithm) -> Any:
    """The best run's members, best first, moved inside `space` and as many as will fit."""
    run, target = one_run(result), build_space(space)
    values = run.space.decode(run.population_genes).astype(float)
    if not run.is_pareto:
        costs = run._arrays["population.objectives"][:, run.settings["focus"] or 0]
        values = values[np.lexsort((costs, run.population_violation))]
    values = np.where(target.discrete, values.round(), values)
    return target.unpack(np.clip(values, target.low, target.high)[: algorithm.first_size])
