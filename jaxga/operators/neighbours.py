"""The neighbours of one individual: each row makes one small move, of a numbered kind."""

from collections.abc import Callable, Iterator
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._kernels import random
from jaxga._kernels.arrays import materialize, positions, take
from jaxga.operators import rearranging
from jaxga.problem.joint_genes import Permutation
from jaxga.problem.space import Slot, Space

# `(key, genes, kinds) -> rows`, with the kinds numbered within one family of moves.
_Family = Callable[[Array, Array, Array], Array]
_REAL_MOVES, _LEVEL_MOVES = 2, 3


def discrete_kinds(space: Space) -> np.ndarray:
    """For each kind of move in this space, whether it changes discrete genes."""
    return np.concatenate([[is_discrete] * count for count, is_discrete, _ in _families(space)])


def typical_kinds(space: Space) -> np.ndarray:
    """The discrete kinds, but for those between near places, which pass more often in a tour."""
    is_far = [np.arange(count) < rearranging.FAR_MOVES for count, _, _ in _families(space)]
    return discrete_kinds(space) & np.concatenate(is_far)


def neighbours(key: Array, genes: Array, kinds: Array, space: Space) -> Array:
    rows, first = jnp.broadcast_to(genes, (len(kinds), len(genes))), 0
    for index, (count, _, move) in enumerate(_families(space)):
        moved = move(random.fold_in(key, index), genes, jnp.clip(kinds - first, 0, count - 1))
        rows = jnp.where((kinds >= first)[:, None], moved.astype(genes.dtype), rows)
        first += count
    return rows


def _families(space: Space) -> Iterator[tuple[int, bool, _Family]]:
    is_plain = space.discrete.copy()
    for slot in space.arrangements:
        is_plain[slot.columns] = False
        if slot.gene is Permutation:
            yield rearranging.ORDER_MOVES, True, partial(_reordered, slot)
        else:
            yield 1, True, partial(_exchanged, slot)
    if is_plain.any():
        yield _LEVEL_MOVES, True, partial(_relevelled, space, is_plain)
    if not space.discrete.all():
        yield _REAL_MOVES, False, partial(_nudged, space)


def _reordered(slot: Slot, key: Array, genes: Array, kinds: Array) -> Array:
    sources = slot.start + rearranging.reordering(key, kinds, slot.shape[0])
    rows = jnp.broadcast_to(genes, (len(kinds), len(genes)))
    return rows.at[:, slot.columns].set(take(genes, materialize(sources)))


def _exchanged(slot: Slot, key: Array, genes: Array, kinds: Array) -> Array:
    place, (leaving_key, joining_key) = positions(len(genes)), random.split(key)
    is_own = (slot.start <= place) & (place < slot.columns.stop)
    leaving = rearranging.any_of(leaving_key, is_own & (genes > 0.5), len(kinds))[:, None]
    joining = rearranging.any_of(joining_key, is_own & (genes < 0.5), len(kinds))[:, None]
    is_traded = ((place == leaving) | (place == joining)) & (0 < slot.quota < slot.shape[0])
    return jnp.where(is_traded, 1 - genes, genes)


def _relevelled(space: Space, is_own: np.ndarray, key: Array, genes: Array, kinds: Array) -> Array:
    """One gene takes another level; or two do; or one goes a level down and another a level up."""
    rows, count = genes[None], len(kinds)
    width = jnp.where(is_own, space.width, 1)
    level = jnp.floor(genes * width)
    for turn, (direction, has_room) in enumerate([(-1, level > 0), (1, level < width - 1)]):
        any_key, room_key, jump_key, step_key = random.split(random.fold_in(key, turn), 4)
        anywhere = rearranging.any_of(any_key, width > 1, count)
        place = jnp.where(kinds == 2, rearranging.any_of(room_key, has_room, count), anywhere)
        levels, now = take(width, place), take(level, place)
        jumped = (now + 1 + random.integers(jump_key, (count,), levels - 1)) % levels
        steps = random.bernoulli(step_key, 0.5, (count,)) & ~take(space.unordered, place)
        stepped = jnp.where(steps, now + jnp.sign(jumped - now), jumped)
        new = (jnp.where(kinds == 2, now + direction, stepped) + 0.5) / levels
        place, new = materialize((jnp.where(kinds >= turn, place, -1), new))
        rows = jnp.where(positions(len(genes))[None] == place[:, None], new[:, None], rows)
    return rows


def _nudged(space: Space, key: Array, genes: Array, kinds: Array) -> Array:
    """One real gene moves, or all do, by a step of any size down to a ten-thousandth."""
    place_key, size_key, step_key = random.split(key, 3)
    place = rearranging.any_of(place_key, jnp.asarray(space.movable), len(kinds))
    is_moved = (positions(len(genes))[None] == place[:, None]) | (kinds == 1)[:, None]
    sizes = 0.5 * 1e-4 ** random.uniform(size_key, (len(kinds), 1)) ** 2
    steps = sizes * space.step_scale(genes) * random.normal(step_key, is_moved.shape)
    return jnp.where(is_moved & space.movable, genes + steps, genes)
