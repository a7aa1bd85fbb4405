"""The host side of `operators.SLSQP`."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxga._core.modes import without_warnings
from jaxga.engine.host.neighbourhood import Neighbourhood, OutOfBudget
from jaxga.engine.host.point_function import PointFunction
from jaxga.pure.objective import Evaluation

# SLSQP copes with an objective whose curvature is within these limits.
_USUAL_CURVATURE = (1e-2, 1e4)


class SlsqpFunction:
    """Evaluates an individual by the best point of an SLSQP search that starts from it."""

    def __init__(self, function: PointFunction, settings: Any, focus: int | None) -> None:
        self._function, self._settings, self._focus = function, settings, focus

    def __call__(self, values: np.ndarray, dataset: int, context: Any, budget: float) -> Evaluation:
        near = Neighbourhood(self._function, values, dataset, context, self._focus, budget)
        with contextlib.suppress(OutOfBudget):
            if np.isfinite(near.of(values)).all() and len(near.best_point):
                self._descend(near)
        return near.best._replace(spent=near.spent)

    def _descend(self, near: Neighbourhood) -> None:
        from scipy.optimize import minimize

        # SLSQP's first step and its differences assume the user's units, not the unit cube.
        space = self._function.space
        width = space.width[space.movable].astype(float)
        start, first = near.best_point * width, near.best_standing

        @functools.lru_cache(maxsize=2 * len(start) + 4)
        def standing(point: tuple[float, ...]) -> tuple[float, float]:
            return first if point == tuple(start) else near.at(np.array(point) / width)

        steps = np.sqrt(np.finfo(space.dtype).eps) * np.minimum(width, 1)
        scale = _scale(lambda point: standing(tuple(point))[1], start, steps, width)
        feasibility = {"type": "ineq", "fun": lambda point: -standing(tuple(point))[0]}
        # It warns when it clips to a bound.
        with without_warnings(category=RuntimeWarning), np.errstate(all="ignore"):
            minimize(
                lambda point: standing(tuple(point))[1] / scale,
                start,
                method="SLSQP",
                bounds=[(0, each) for each in width],
                constraints=[feasibility] if self._function.objective.is_constrained else [],
                options={
                    "maxiter": self._settings.iterations,
                    "ftol": self._settings.tolerance,
                    "eps": steps,
                },
            )


def _scale(
    cost: Callable[[np.ndarray], float], start: np.ndarray, steps: np.ndarray, width: np.ndarray
) -> float:
    """What to divide the objective by, as SLSQP begins by assuming a curvature of 1.

    The gradient is taken at the very points that SLSQP will ask for, so only one call is extra.
    """
    steps, here = np.where(start + steps > width, -steps, steps), cost(start)
    with np.errstate(all="ignore"):
        slope = (np.array([cost(start + step) for step in np.diag(steps)]) - here) / steps
        if not np.isfinite(slope).all():
            return 1.0
        move = 0.1 * np.where(start > width / 2, -width, width)
        bend = abs(cost(start + move) - here - slope @ move) / (move @ move)
        curvature = np.fmax(bend, np.linalg.norm(slope) / np.linalg.norm(width))
    is_usual = _USUAL_CURVATURE[0] <= curvature <= _USUAL_CURVATURE[1]
    return float(curvature) if 0 < curvature < np.inf and not is_usual else 1.0
