"""Evaluating a block of candidates in compiled code."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from jaxga._kernels import random
from jaxga._kernels.arrays import (
    LANES,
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


def evaluate_changed(
    block: int,
    objective: Objective,
    algorithm: Algorithm,
    space: Space,
    values: Array,
    details: ObjectiveContext | None,
    changed: Array,
) -> Evaluation:
    """`evaluate`, but a CPU takes only the changed rows, in blocks; the others get anything."""
    every = functools.partial(evaluate, objective, algorithm, space)
    written_out = objective.replace(has_scalar_loops=algorithm.local_search is None)
    some = functools.partial(evaluate, written_out, algorithm, space)
    size = min(block, -(-len(changed) // LANES) * LANES)
    return on_cpu(functools.partial(_in_blocks, some, size, changed), every, values, details)


def _in_blocks(
    function: Callable[[Array, Any], Evaluation],
    size: int,
    changed: Array,
    values: Array,
    details: Any,
) -> Evaluation:
    slots = running_sum(changed.astype(jnp.int32)) - 1
    room = -(-len(changed) // size) * size
    rows = scatter(
        jnp.zeros(room, jnp.int32), jnp.where(changed, slots, room), positions(len(changed))
    )

    def block(number: Any) -> Evaluation:
        chosen = read(rows.reshape(-1, size), number)
        return function(
            *materialize(jax.tree.map(lambda each: take(each, chosen), (values, details)))
        )

    traced, shapes = jax.make_jaxpr(block, return_shape=True)(jnp.int32(0))

    def fill(number: Array, found: list[Array]) -> list[Array]:
        new = jaxpr_as_fun(traced)(number)
        return [write(blocks, number, each) for blocks, each in zip(found, new, strict=True)]

    leaves, structure = jax.tree.flatten(shapes)
    blank = [jnp.zeros((room // size, *each.shape), each.dtype) for each in leaves]
    found = lax.fori_loop(jnp.int32(0), (slots[-1] + size) // size, fill, blank)
    flat = (blocks.reshape(room, *blocks.shape[2:]) for blocks in found)
    return jax.tree.unflatten(structure, [take(each, jnp.maximum(slots, 0)) for each in flat])
