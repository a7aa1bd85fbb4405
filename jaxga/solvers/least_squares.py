"""Levenberg-Marquardt inside a box, in compiled code or on the host.

A parameter that presses against a bound is held there.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxga._kernels import linear
from jaxga._kernels.arrays import materialize, select_rows

Tree = TypeVar("Tree")
# Whatever a problem knows at one point. It has that point as `x`, and its `cost`.
Point = TypeVar("Point")


class Squares(Generic[Point]):
    """A least-squares problem on the host. A subclass writes `at` and `linearised`.

    Attributes:
        most_easing: By how much the damping falls after a step that went as foreseen.
        is_exact: The cost is the very sum of squares that `linearised` models.
    """

    low: Any = 0
    high: Any = 1
    first_damping, most_easing = 1e-3, 25
    is_exact = True

    def at(self, x: Any, best: Point) -> Point:
        """`best` is the best point so far, from which `x` was planned."""
        raise NotImplementedError

    def linearised(self, point: Point) -> tuple[Any, Any]:
        """`JᵀJ` and `Jᵀr`, for residuals r with the Jacobian J."""
        raise NotImplementedError

    def least_brake(self, diagonal: Any) -> Any:
        """Damping by the diagonal alone would let an insensitive parameter leap across the box."""
        return 1e-4 * diagonal.mean()

    def end_of_step(self, point: Point, velocity: Any, solve: Callable[[Any], Any]) -> Any:
        """Where to go, given the damped step, and the step that `solve` makes of any gradient."""
        return point.x + velocity  # type: ignore[attr-defined]

    def is_known(self, cost: Any) -> Any:
        """Whether the descent may end at this cost, whatever is left to gain."""
        return False

    # How its arithmetic is done.
    xp: Any = np
    dots, diagonal = staticmethod(np.dot), staticmethod(np.diagonal)

    def divider(self, matrix: Any) -> Callable[[Any], Any]:
        sizes = np.sqrt(np.diagonal(matrix))
        return lambda right: np.linalg.solve(matrix / sizes / sizes[:, None], right / sizes) / sizes

    def choose(self, condition: Any, one: Tree, other: Tree) -> Tree:
        return one if condition else other

    def store(self, tree: Tree) -> Tree:
        return tree

    def repeat(
        self, goes_on: Callable[[Tree], Any], step: Callable[[Tree], Tree], now: Tree
    ) -> Tree:
        with np.errstate(all="ignore"):
            while goes_on(now):
                now = step(now)
        return now


class CompiledSquares(Squares[Point]):
    """The same in compiled code, where a point must be a pytree of arrays."""

    xp = jnp
    dots, diagonal = staticmethod(linear.dots), staticmethod(linear.diagonal)  # type: ignore[assignment]
    divider = staticmethod(linear.positive_solver)  # type: ignore[assignment]
    choose, store = staticmethod(select_rows), staticmethod(materialize)  # type: ignore[assignment]
    repeat = staticmethod(lax.while_loop)  # type: ignore[assignment]


class _Iterate(NamedTuple):
    best: Any
    trial: Any
    promised: Any  # what the trial gains if the model is linear
    is_tiny: Any  # its step is lost in rounding
    damping: Any
    number: Any
    is_done: Any


def levenberg_marquardt(
    problem: Squares[Point], blank: Point, iterations: Any, tolerance: float
) -> tuple[Point, Any]:
    """The best point, and the trials that it took; `tolerance` is on the relative gain.

    `blank` has the start as its `x`. That is the first trial, so that a model compiles only twice.
    """
    xp = problem.xp

    def iterate(now: _Iterate) -> _Iterate:
        tried: Any = problem.at(now.trial, now.best)
        cost, is_first = tried.cost, now.number == 0
        fall, is_better = now.best.cost - cost, cost < now.best.cost
        best = problem.store(problem.choose(is_better | is_first, tried, now.best))

        # Near the optimum rounding hides the gain, but not what the linear model promises.
        gain = xp.minimum(xp.abs(fall), xp.abs(now.promised)) if problem.is_exact else xp.abs(fall)
        is_settled = (gain <= tolerance * now.best.cost) & (now.damping < 1e-2)
        is_stuck = (now.damping > 1e10) | now.is_tiny
        is_done = xp.where(is_first, cost == xp.inf, is_settled | problem.is_known(cost) | is_stuck)

        easing = xp.where(xp.abs(fall - now.promised) < 0.1 * now.promised, problem.most_easing, 5)
        damping = xp.where(is_better, xp.maximum(now.damping / easing, 1e-18), now.damping * 6)
        damping = problem.store(xp.where(is_first, now.damping, damping))
        step = _step(problem, best, damping)
        if problem.is_exact:  # then a step that promises nothing need not be tried
            is_done |= (xp.abs(step[1]) <= tolerance * best.cost) & (damping < 1e-2)
        return _Iterate(best, *step, damping, now.number + 1, is_done | (now.number >= iterations))

    no, start = xp.bool_(False), blank.x  # type: ignore[attr-defined]
    first = _Iterate(
        blank, start, xp.float64(0), no, xp.float64(problem.first_damping), xp.int32(0), no
    )
    last = problem.repeat(lambda now: ~now.is_done, iterate, first)
    return last.best, last.number - 1


def _step(problem: Squares[Any], here: Any, damping: Any) -> tuple[Any, Any, Any]:
    """The next point to try, the gain that it promises, and whether it is all but the same."""
    xp, low, high, dots = problem.xp, problem.low, problem.high, problem.dots
    normal, gradient = problem.linearised(here)
    is_held = ((here.x <= low) & (gradient > 0)) | ((here.x >= high) & (gradient < 0))
    normal = xp.where(is_held[:, None] | is_held[None], 0, normal)
    squares = problem.diagonal(normal)
    brakes = damping * (squares + problem.least_brake(squares)) + 1e-15 * squares + 1e-300
    divide = problem.divider(normal + xp.where(np.eye(len(brakes), dtype=bool), brakes[None], 0))

    def solve(gradient: Any) -> Any:
        return -divide(xp.where(is_held, 0, gradient))

    velocity = xp.clip(here.x + solve(gradient), low, high) - here.x
    trial = xp.clip(problem.end_of_step(here, velocity, solve), low, high)
    promised = -dots(velocity, 2 * gradient + dots(normal, velocity))
    return trial, promised, xp.abs(velocity).max() < 1e-16
