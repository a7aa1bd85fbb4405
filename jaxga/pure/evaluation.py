"""Evaluating a block of candidates in compiled code."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxga._kernels import random
from jaxga._kernels.arrays import (
    materialize,
    on_cpu,
    positions,
    read,
    running_sum,
    scatter,
    take,
    write,
)
from jaxga.algorithms.base import Algorithm
from jaxga.operators.base import is_users
from jaxga.operators.local_search import Scored
from jaxga.problem.space import Space
from jaxga.pure.objective import Evaluation, Objective, ObjectiveContext
from jaxga.pure.state import State
from jaxga.pure.streams import Stream, key_of

_BLOCK = 8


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
    changed: Array | None = None,
) -> Evaluation:
    """Each row's evaluation, or that of the best point of its local search.

    If `changed` is given, a CPU spends next to nothing on the other rows.
    """
    if changed is not None:
        every = functools.partial(evaluate, objective, algorithm, space)
        skipping = functools.partial(_evaluate_changed, every, changed)
        return on_cpu(skipping, every, values, details)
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


def _evaluate_changed(
    function: Callable[[Array, Any], Evaluation], changed: Array, values: Array, details: Any
) -> Evaluation:
    """`function(values, details)` in small blocks of the changed rows; the others get anything."""
    slots = running_sum(changed.astype(jnp.int32)) - 1
    room = -(-len(changed) // _BLOCK) * _BLOCK
    rows = scatter(
        jnp.zeros(room, jnp.int32), jnp.where(changed, slots, room), positions(len(changed))
    )

    def block(number: Any) -> Evaluation:
        chosen = read(rows.reshape(-1, _BLOCK), number)
        return function(
            *materialize(jax.tree.map(lambda each: take(each, chosen), (values, details)))
        )

    def fill(number: Array, found: Evaluation) -> Evaluation:
        return jax.tree.map(lambda blocks, new: write(blocks, number, new), found, block(number))

    blank = jax.tree.map(
        lambda each: jnp.zeros((room // _BLOCK, *each.shape), each.dtype), jax.eval_shape(block, 0)
    )
    found = lax.fori_loop(jnp.int32(0), (slots[-1] + _BLOCK) // _BLOCK, fill, blank)
    return jax.tree.map(
        lambda blocks: take(blocks.reshape(room, *blocks.shape[2:]), jnp.maximum(slots, 0)), found
    )
