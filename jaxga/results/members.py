"""Facts about the last population of a run."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxga._core.modes import usual_jax
from jaxga._core.population import Population
from jaxga.algorithms.fitness import scaled_fitness
from jaxga.operators.base import Context
from jaxga.operators.diversity import penalties

if TYPE_CHECKING:
    from jaxga.results.result import Result


class Moments(NamedTuple):
    """`Result.population_statistics`: of the objective, over the members that did not fail.

    Attributes:
        std: The sample standard deviation, with n - 1 in the divisor.
        skew: The third central moment over the second to the power 1.5; NaN if all are equal.
    """

    mean: np.ndarray
    median: np.ndarray
    std: np.ndarray
    skew: np.ndarray
    min: np.ndarray
    max: np.ndarray


def moments(values: np.ndarray, axis: int) -> Moments:
    valid = np.ma.masked_invalid(values)
    std = valid.std(axis, ddof=1)
    skew = (((valid - valid.mean(axis, keepdims=True)) / valid.std(axis, keepdims=True)) ** 3).mean(
        axis
    )
    median, ends = np.ma.median(valid, axis), (valid.min(axis), valid.max(axis))
    found = (valid.mean(axis), median, std, skew, *ends)
    return Moments(*(np.ma.filled(each, np.nan)[()] for each in found))


def member_ages(run: "Result") -> np.ndarray:
    return run._arrays["population.age"]


def selection_weights(run: "Result", algorithm: Any) -> tuple[np.ndarray, np.ndarray]:
    """What selection would compare the members by, and the penalty for crowding that is in it."""
    columns = (run._arrays.get(f"population.{name}") for name in Population._fields)
    members, zero = Population(*columns), np.int64(0)  # type: ignore[arg-type]

    def weigh(members: Population) -> tuple[Any, Any]:
        key, counts = jax.random.key(int(run.nit)), [jnp.asarray(zero)] * 3
        context = Context(run.space, members, *counts, key, focus=algorithm.focus)  # type: ignore
        fitness = scaled_fitness(algorithm.scaling, None, key, context)
        if algorithm.diversity is None:
            return fitness, jnp.ones(members.size)
        penalty = penalties(algorithm.diversity, key, context)
        return fitness * penalty, penalty

    regions = jax.tree.map(lambda a: a.reshape(algorithm.regions, -1, *a.shape[1:]), members)
    with usual_jax():
        fitness, penalty = jax.jit(jax.vmap(weigh))(regions)
    return np.ravel(np.array(fitness)), np.ravel(np.array(penalty))
