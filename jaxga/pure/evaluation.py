"""Decoding and evaluating a block of candidates in compiled code.

A CPU works along a row in whole vectors, and through what is left of it one number at a time. With
a few dozen genes that rest takes most of the time, and a row of several individuals has none.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxga._compiler.jaxprs import traced_once
from jaxga._kernels import random
from jaxga._kernels.arrays import (
    LANES,
    destination,
    materialize,
    on_cpu,
    positions,
    read,
    running_sum,
    scatter,
    stored_apart,
    take,
    write,
)
from jaxga.algorithms.base import Algorithm
from jaxga.operators.base import is_users
from jaxga.operators.local_search import Scored
from jaxga.problem.space import Space
from jaxga.pure.objective import Objective, ObjectiveContext
from jaxga.pure.returns import Evaluation
from jaxga.pure.state import State, Stream, key_of

_LONG_ENOUGH = 128
# The bounds are repeated for each individual of a row, which must stay a small part of the work.
_FEWEST_ROWS = 16


def objective_context(
    objective: Objective,
    state: State,
    regions: int,
    age: Array,
    previous: Array,
    *,
    in_pairs: bool = False,
) -> ObjectiveContext | None:
    if not objective.context:
        return None
    size = len(age)
    words = random.bits(key_of(state, Stream.OBJECTIVE), (size,))
    keys = jax.vmap(random.to_key)(jnp.repeat(words, 2)[:size] if in_pairs else words)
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

    traced, shapes = traced_once(block, jnp.int32(0))

    def fill(number: Array, found: list[Array]) -> list[Array]:
        new = traced(number)
        return [write(blocks, number, each) for blocks, each in zip(found, new, strict=True)]

    leaves, structure = jax.tree.flatten(shapes)
    blank = [jnp.zeros((room // size, *each.shape), each.dtype) for each in leaves]
    found = lax.fori_loop(jnp.int32(0), (slots[-1] + size) // size, fill, blank)
    flat = (blocks.reshape(room, *blocks.shape[2:]) for blocks in found)
    return jax.tree.unflatten(structure, [take(each, jnp.maximum(slots, 0)) for each in flat])


class LongRows:
    """`snap` and `decode` of a space, for `count` individuals. The results are stored."""

    def __init__(self, space: Space, count: int) -> None:
        self._shape, times = (count, space.size), _individuals_in_row(space, count)
        self._space = space if times == 1 else _repeated(space, times)

    def stored(self, genes: Array) -> Array:
        """Stored as long rows, genes are read in vectors; XLA would unroll a short row instead."""
        return materialize(self._as_rows(genes)).reshape(self._shape)

    def snap(self, genes: Array, *, is_arranged: bool) -> Array:
        rows = stored_apart(self._as_rows(genes))
        return materialize(self._space.snap(rows, is_arranged=is_arranged)).reshape(self._shape)

    def decode(self, genes: Array) -> Array:
        rows = genes.reshape(-1, self._space.size)
        return materialize(self._space.decode(rows)).reshape(self._shape)

    def _as_rows(self, genes: Array) -> Array:
        is_regrouped = self._space.size != genes.shape[1]
        return materialize(genes).reshape(-1, self._space.size) if is_regrouped else genes


def _individuals_in_row(space: Space, count: int) -> int:
    is_plain = space.scale is None and not any(slot.gene.is_joint for slot in space.slots)
    if not (is_plain and destination.value.keeps_barriers and space.size < _LONG_ENOUGH):
        return 1
    choices = range(1, min(count // _FEWEST_ROWS, 2 * _LONG_ENOUGH // space.size) + 1)
    return max((n for n in choices if count % n == 0 and n * space.size % LANES == 0), default=1)


def _repeated(space: Space, times: int) -> Space:
    slots = tuple(
        slot._replace(start=slot.start + turn * space.size)
        for turn in range(times)
        for slot in space.slots
    )
    arrays = [
        each for each in (space.low, space.high, space.origin, space.width) for _ in range(times)
    ]
    low, high, origin, width = materialize(jnp.concatenate(arrays)).reshape(4, -1)
    return space.replace(low=low, high=high, origin=origin, width=width, slots=slots)
