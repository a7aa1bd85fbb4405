"""Fitting on the host by a solver that needs no search, such as vector fitting."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxga._core.arrays import one_row
from jaxga._kernels.linear import triangle_of
from jaxga.backend.executor import reader, writer
from jaxga.fitting.batch import FitRequest, Method
from jaxga.fitting.curves import Curve
from jaxga.fitting.jobs import Group, Job
from jaxga.fitting.model import Params
from jaxga.fitting.search.finish import Solution
from jaxga.fitting.search.runner import Found
from jaxga.fitting.search.target import Recipe


@dataclasses.dataclass
class Direct(Method):
    """`solver` takes weighted curves: all at once if they are fitted jointly, or else one."""

    solver: Callable[[list[Curve]], list[Params]]
    is_joint: bool

    takes_guesses = False

    def solve(
        self, recipe: Recipe, parts: list[Group], is_shared: np.ndarray, request: FitRequest
    ) -> tuple[list[Group], list[Found]]:
        found = [Found.nothing(recipe, g.whole) for g in parts]
        jobs = [
            one_row(reader(g.whole)(np.array([row])))
            for g in parts
            for row in range(len(g.indices))
        ]
        kept = request.journal.kept(jobs, np.full((len(jobs), recipe.space.size), np.nan))
        driver = request.driver
        driver.measure = lambda: (float(np.mean(~np.isnan(kept[:, 0]))) if jobs else 1, "fitting")
        is_tried = ~np.isnan(kept[:, 0])
        with driver.interruptible():
            for rows in driver.rounds(lambda: np.flatnonzero(~is_tried)):
                rows = rows if self.is_joint else rows[:1]
                curves = [jobs[row].curve.subset(jobs[row].curve.weights > 0) for row in rows]
                solved = self.solver([_weighted(recipe, curve) for curve in curves])
                kept[rows], is_tried[rows] = [recipe.space.pack(each) for each in solved], True
        places = [
            (each, np.array([row])) for each in found for row in range(len(each.finding.runs))
        ]
        for index in np.flatnonzero(is_tried).tolist():
            each, row = places[index]
            params = recipe.space.unpack(kept[index])
            writer(each.solution)(row, _measured(recipe, jobs[index], params))
            each.finding.runs[row], each.finding.is_done[row] = 1, True
        return parts, found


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
    held = recipe.model.held_slopes(Curve(x, y, weights).subset(weights > 0), params) * slopes
    triangle = triangle_of(np.vstack([whole.real, whole.imag, np.pad(held, ((0, 0), (0, 1)))]))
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
