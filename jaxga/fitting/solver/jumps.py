"""Parameters that matter though their derivative is 0, such as the place of a step.

The cost is a staircase along each, so it is probed instead of differentiated.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._core.arrays import Numbers
from jaxga.fitting.solver.problem import Problem

# Steps in unit coordinates, from across the range down to far less than between two points.
_STEPS = np.outer([-1, 1], np.geomspace(1e-7, 1, 48)).ravel()
_MOST_ROUNDS = 50
# The error is half the reach within this χ², which unlike that within 1 is seldom a single stair.
_TWO_ERRORS = 4.0


def probed(problem: Problem, values: Numbers, is_blind: Numbers) -> Array:
    """The values after each blind parameter has gone to the lowest stair that it can find."""

    def improve(now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        values, is_left, rounds = now
        index, steps = jnp.argmax(is_left), jnp.asarray(np.r_[0, _STEPS], values.dtype)
        costs = lax.map(lambda step: _cost_at(problem, values, index, step), steps)
        best = jnp.argmin(costs)
        is_left = is_left.at[index].set(best > 0)
        return jnp.asarray(_moved(problem, values, index, steps[best])), is_left, rounds + 1

    def goes_on(now: tuple[Array, Array, Array]) -> Array:
        return now[1].any() & (now[2] < _MOST_ROUNDS * len(values))

    first = jnp.asarray(values), jnp.asarray(is_blind), jnp.int32(0)
    return lax.while_loop(goes_on, improve, first)[0]


def centred(
    problem: Problem, values: Numbers, is_blind: Numbers, cost: Numbers, rise: Numbers
) -> tuple[Array, Array]:
    """Each blind parameter in the middle of its stair, and its error; infinite if it has no edge.

    `rise` is that of the cost at one standard error.
    """
    box, dtype = problem.job.box, values.dtype
    sides = np.array([-1, 1, -1, 1], dtype)
    limits = cost * (1 + 100 * problem.epsilon) + rise * np.array([0, 0, 1, 1], dtype) * _TWO_ERRORS

    def measure(now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        values, errors, is_left = now
        index = jnp.argmax(is_left)

        def bisect(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            costs = jax.vmap(lambda step: _cost_at(problem, values, index, step))(sides * middle)
            return jnp.where(costs <= limits, middle, ends[0]), jnp.where(
                costs <= limits, ends[1], middle
            )

        first = jnp.zeros(4, dtype), jnp.ones(4, dtype)
        reach = lax.fori_loop(0, jnp.finfo(dtype).nmant - 10, bisect, first)[0]
        edges = jax.vmap(lambda step: _moved(problem, values, index, step)[index])(sides * reach)
        is_closed = (edges[2] > box.low[index]) & (edges[3] < box.high[index])
        error = jnp.maximum((edges[1] - edges[0]) / 2, (edges[3] - edges[2]) / 4)
        middle = jnp.where(is_closed, (edges[0] + edges[1]) / 2, values[index])
        errors = errors.at[index].set(jnp.where(is_closed, error, jnp.inf))
        return values.at[index].set(middle), errors, is_left.at[index].set(False)

    unmeasured = jnp.asarray(values), jnp.full_like(values, jnp.inf), jnp.asarray(is_blind)
    return lax.while_loop(lambda now: now[2].any(), measure, unmeasured)[:2]


def _moved(problem: Problem, values: Numbers, index: Array, step: Array) -> Numbers:
    return problem.moved(values, jnp.where(jnp.arange(len(values)) == index, step, 0))


def _cost_at(problem: Problem, values: Numbers, index: Array, step: Array) -> Numbers:
    return problem.cost(problem.predict(_moved(problem, values, index, step)))
