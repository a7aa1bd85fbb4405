"""The host side of `operators.SLSQP`."""

import contextlib
import functools
import warnings
from typing import Any

import numpy as np

from jaxga.engine.local import Neighbourhood, OutOfBudget
from jaxga.engine.points import PointFunction
from jaxga.pure.objective import Evaluation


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
        width = space.width[~space.discrete & (space.width > 0)].astype(float)
        start, first = near.best_point * width, near.best_standing

        @functools.lru_cache(maxsize=2 * len(start) + 2)
        def standing(point: tuple[float, ...]) -> tuple[float, float]:
            return first if point == tuple(start) else near.at(np.array(point) / width)

        feasibility = {"type": "ineq", "fun": lambda point: -standing(tuple(point))[0]}
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", RuntimeWarning)  # it warns when it clips to a bound
            minimize(
                lambda point: standing(tuple(point))[1],
                start,
                method="SLSQP",
                bounds=[(0, each) for each in width],
                constraints=[feasibility] if self._function.objective.is_constrained else [],
                options={
                    "maxiter": self._settings.iterations,
                    "ftol": self._settings.tolerance,
                    "eps": np.sqrt(np.finfo(space.dtype).eps) * np.minimum(width, 1),
                },
            )
