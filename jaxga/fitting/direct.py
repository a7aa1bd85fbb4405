"""Fitting on the host, for a model that has a method of its own and needs no search."""

from typing import Any

import numpy as np

from jaxga._core.arrays import one_row
from jaxga._kernels.linear import triangle_of
from jaxga.backend.executor import reader, writer
from jaxga.fitting.curves import Curve
from jaxga.fitting.finish import Solution, no_solution
from jaxga.fitting.jobs import Group, Job
from jaxga.fitting.running import Clock, Found
from jaxga.fitting.search import no_finding
from jaxga.fitting.target import Recipe


def solve(recipe: Recipe, parts: list[Group], is_joint: bool, clock: Clock) -> list[Found]:
    """What the compiled search and finish would give."""
    found = [Found(no_finding(len(g.indices), recipe), no_solution(g.whole)) for g in parts]
    places = [
        (each, np.array([row]), one_row(reader(group.whole)(np.array([row]))))
        for group, each in zip(parts, found, strict=True)
        for row in range(len(group.indices))
    ]
    with clock.interruptible():
        for together in [places] if is_joint and places else [[place] for place in places]:
            if clock.is_up():
                break
            curves = [job.curve.subset(job.curve.weights > 0) for _, _, job in together]
            solved = recipe.model.solve([_weighted(recipe, curve) for curve in curves])
            for (each, row, job), params in zip(together, solved, strict=True):
                writer(each.solution)(row, _measured(recipe, job, params))
                each.finding.runs[row], each.finding.is_done[row] = 1, True
    return found


def _weighted(recipe: Recipe, curve: Curve) -> Curve:
    """With the weights that make the loss a plain sum of squares."""
    sizes = np.abs(curve.y) if recipe.loss.kind == "relative" else 1
    return curve._replace(weights=curve.weights / sizes)


def _measured(recipe: Recipe, job: Job, params: Any) -> Solution:
    x, y, weights = _weighted(recipe, job.curve)
    values = recipe.space.pack(params)
    predicted, derivatives = recipe.model.with_derivatives(x, params)
    slopes = job.box.slopes(values)
    columns = derivatives * slopes * weights[:, None]
    residuals = (predicted - y) * weights
    whole = np.column_stack([columns, residuals])
    size, count = len(values), 2 * np.sum(weights > 0)
    triangle = triangle_of(np.vstack([whole.real, whole.imag]))
    rss = np.sum(np.abs(residuals) ** 2)
    return Solution(
        unit=job.box.to_unit(values, np),
        values=values,
        slopes=slopes,
        triangle=triangle[:size, :size],
        along=triangle[:size, size],
        predicted=predicted,
        leverage=np.zeros(len(x)),
        rss=rss,
        cost=rss,
        variance=rss / count,
    )
