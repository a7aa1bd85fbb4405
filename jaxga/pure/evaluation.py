"""Evaluating a block of candidates in compiled code."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxga._kernels import random
from jaxga._kernels.arrays import positions
from jaxga.algorithms.base import Algorithm
from jaxga.operators.base import is_users
from jaxga.operators.local_search import Scored
from jaxga.problem.space import Space
from jaxga.pure.objective import Evaluation, Objective, ObjectiveContext
from jaxga.pure.state import State
from jaxga.pure.streams import Stream, key_of


def objective_context(
    objective: Objective, state: State, regions: int, age: Array, previous: Array
) -> ObjectiveContext | None:
    if not objective.context:
        return None
    size = len(age)
    keys = jax.vmap(random.to_key)(random.bits(key_of(state, Stream.OBJECTIVE), (size,)))
    generation = jnp.full(size, state.generation_in_making)
    return ObjectiveContext(generation, age, previous, positions(size) // (size // regions), keys)


def evaluate(
    objective: Objective,
    algorithm: Algorithm,
    space: Space,
    values: Array,
    details: ObjectiveContext | None,
) -> Evaluation:
    """Each row's evaluation, or that of the best point of its local search."""
    local_search = algorithm.local_search
    if local_search is None:
        return objective(space, values, details)
    if local_search.on_host:
        raise ValueError(f"{type(local_search).__name__} runs on the host, so it needs jaxga.solve")

    def score(values: Array) -> Scored:
        if is_users(local_search):
            values = space.legal(values).astype(space.dtype)
        evaluation = objective(space, values, details)
        objectives, violation = objective.costs(evaluation)
        return Scored(values, objectives[:, algorithm.focus or 0], violation, evaluation)

    best = local_search.improve(score, values, space)
    if not isinstance(best, Scored):
        raise TypeError(f"{type(local_search).__name__}.improve must return a result of `score`")
    return best.evaluation._replace(values=best.values)
