"""Variation that keeps orderings and subsets legal, beside any other genes."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._core.component import probability
from jaxga._kernels import random
from jaxga._kernels.arrays import materialize, positions, running_sum, scatter, take
from jaxga.operators.base import Context, Crossover, Mutation, invoke, part
from jaxga.operators.crossover import SBX
from jaxga.operators.mutation import PolynomialMutation
from jaxga.problem.joint_genes import Permutation
from jaxga.problem.space import Slot, Space, with_part

# Reversing suits tours, shifting suits schedules, and swapping or cycling suits assignments.
REVERSE, SHIFT, SWAP, CYCLE = range(4)
# Each of those, between any two places and then between two that are near.
FAR_MOVES, ORDER_MOVES = 4, 8
# `(key, genes, kinds) -> rows`, with the kinds numbered within one family of moves.
_Family = Callable[[Array, Array, Array], Array]
_REAL_MOVES, _LEVEL_MOVES = 2, 3
# In a table: round a rectangle, round three rows, along a row, and along a column.
_TABLE_MOVES, _MOST_ROW_LENGTHS = 4, 12


class OrderCrossover(Crossover):
    """A child keeps a stretch of one parent's ordering, and gets the rest from the other.

    The rest comes in the other's order (Davis, 1985), which suits tours, or in its places, which
    suits assignments. A subset keeps what both parents share, and draws from what only one has.
    """

    rate: float = probability(0.7, "Chance that a pair is crossed.")
    by_place: float = probability(0.5, "Share of the crossings that keep places, not order.")
    others: Crossover = part(SBX(), "Crosses the genes of other kinds.", Crossover)

    def __call__(
        self, key: Array, first: Array, second: Array, context: Context
    ) -> tuple[Array, Array]:
        space = context.space
        other_key, rate_key, *keys = random.split(key, 2 + len(space.arrangements))
        children = [first, second]
        if _has_other_genes(space):
            children = list(invoke(self.others, other_key, first, second, context=context))
        is_crossed = random.bernoulli(rate_key, self.rate, (len(first), 1))
        for slot, slot_key in zip(space.arrangements, keys, strict=True):
            levels = [_levels(parent, slot, space) for parent in (first, second)]
            for index, child_key in enumerate(random.split(slot_key)):
                crossed = self._child(child_key, levels[index], levels[1 - index], slot)
                chosen = jnp.where(is_crossed, crossed, levels[index])
                children[index] = _with_levels(children[index], chosen, slot, space)
        return children[0], children[1]

    def _child(self, key: Array, own: Array, other: Array, slot: Slot) -> Array:
        if slot.gene is not Permutation:
            scores = own + other + random.uniform(key, own.shape) / 2
            return jnp.asarray(slot.gene.arranged(scores, slot))
        cut_key, form_key = random.split(key)
        cuts = random.integers(cut_key, (2, len(own), 1), own.shape[1] + 1)
        place = positions(own.shape[1])[None]
        holds_places = random.bernoulli(form_key, self.by_place, (len(own),))
        return order_child(own, other, (place < cuts[0]) ^ (place < cuts[1]), holds_places)


class Rearrangement(Mutation):
    """Reverses a stretch of an ordering, shifts a few items, or trades their places.

    A subset trades one chosen item for another.
    """

    rate: float = probability(0.8, "Chance that an ordering or a subset is changed.")
    others: Mutation = part(PolynomialMutation(), "Mutates the genes of other kinds.", Mutation)

    def __call__(self, key: Array, genes: Array, context: Context) -> Array:
        space, count = context.space, len(genes)
        other_key, *keys = random.split(key, 1 + len(space.arrangements))
        mutants = genes
        if _has_other_genes(space):
            mutants = invoke(self.others, other_key, genes, context=context)
        for slot, slot_key in zip(space.arrangements, keys, strict=True):
            rate_key, kind_key, move_key = random.split(slot_key, 3)
            levels = _levels(genes, slot, space)
            if slot.gene is Permutation:
                sources = reordering(
                    move_key, random.integers(kind_key, (count,), 3), levels.shape[1]
                )
                moved = jnp.take_along_axis(levels, sources, axis=1, mode="clip")
            else:
                moved = exchanged(move_key, levels > 0)
            chosen = jnp.where(random.bernoulli(rate_key, self.rate, (count, 1)), moved, levels)
            mutants = _with_levels(mutants, chosen, slot, space)
        return mutants


class Transfer(Mutation):
    """For many switches or small integers: one goes a level down, another a level up, or both.

    Independent flips nearly always add to a sparse choice, and so break a limit on its sum.
    """

    rate: float = probability(0.8, "Chance that a gene goes down, and that one goes up.")
    others: Mutation = part(PolynomialMutation(), "Mutates the genes of other kinds.", Mutation)

    def __call__(self, key: Array, genes: Array, context: Context) -> Array:
        space, (other_key, place_key, rate_key) = context.space, random.split(key, 3)
        is_own = space.discrete & ~space.is_kind(Permutation.kind, "subset")
        others = genes if is_own.all() else invoke(self.others, other_key, genes, context=context)
        level = jnp.clip(jnp.floor(genes * space.width), 0, space.width - 1)
        scores, place = random.uniform(place_key, genes.shape, jnp.float32), positions(space.size)
        moves = random.bernoulli(rate_key, self.rate, (2, len(genes), 1))
        for step, has_room, is_made in zip(
            (-1, 1), (level > 0, level < space.width - 1), moves, strict=True
        ):
            chosen = materialize(
                jnp.argmax(jnp.where(has_room & is_own, step * scores, -2), axis=1)
            )
            level += step * (is_made & has_room & (place == chosen[:, None]))
        return jnp.where(is_own, (level + 0.5) / space.width, others)


def of_every_density(uniform: Array, space: Space) -> Array:
    """Rows in which any share of the discrete genes, from one to all, is above its lowest level."""
    odds = float(space.discrete.sum()) ** np.linspace(-1, 1, len(uniform))[:, None]
    draws, levels = uniform * (1 + 1 / odds), jnp.maximum(space.width, 1)
    genes = jnp.where(draws < 1, 1 + (levels - 1) * draws, 0.5) / levels
    is_own = space.discrete & ~space.is_kind(Permutation.kind, "subset")
    return jnp.where(is_own, genes, uniform).astype(uniform.dtype)


def suited(algorithm: Any, space: Space) -> Any:
    """A GA whose default crossover and mutation leave orderings and subsets to those above."""
    usual, changes = type(algorithm), dict[str, Any]()
    if space.arrangements and algorithm.encoding is None:
        if algorithm.crossover is usual.crossover:
            changes["crossover"] = OrderCrossover(others=usual.crossover)
        if algorithm.mutation is usual.mutation:
            changes["mutation"] = Rearrangement(others=usual.mutation)
    return algorithm.replace(**changes) if changes else algorithm


def _has_other_genes(space: Space) -> bool:
    return len(space.arrangements) < len(space.slots)


def _levels(genes: Array, slot: Slot, space: Space) -> Array:
    return (genes[:, slot.columns] * space.width[slot.columns]).astype(jnp.int32)


def _with_levels(genes: Array, levels: Array, slot: Slot, space: Space) -> Array:
    return with_part(genes, slot, (levels + 0.5) / space.width[slot.columns])


def reordering(key: Array, moves: Array, items: int) -> Array:
    """(rows, items): for each place, the place that its new item comes from."""
    first_key, gap_key, third_key, block_key = random.split(key, 4)
    shape, kind, is_near = moves.shape, moves % FAR_MOVES, moves >= FAR_MOVES
    first = random.integers(first_key, shape, items)
    gap = 1 + random.integers(gap_key, shape, jnp.where(is_near, min(6, items - 1), items - 1))
    second = (first + gap) % items
    third = (second + 1 + random.integers(third_key, shape, max(items - 2, 1))) % items
    third = jnp.where((kind == CYCLE) & (third != first), third, second)
    low, high = jnp.minimum(first, second), jnp.maximum(first, second)
    # A block of up to three items goes from one end of the stretch to the other, perhaps reversed.
    draw = random.integers(block_key, shape, 6)
    block, is_flipped = jnp.minimum(1 + draw // 2, high - low), draw % 2 == 1
    numbers = materialize((kind, first, second, third, low, high, block, is_flipped))
    kind, first, second, third, low, high, block, is_flipped = (n[:, None] for n in numbers)

    place = positions(items)[None]
    mirror = low + high - place
    along = jnp.where(first < second, place, mirror)
    in_block = jnp.where(is_flipped, low + high - along, along - (high - low + 1) + block)
    shifted = jnp.where(along > high - block, in_block, along + block)
    shifted = jnp.where(first < second, shifted, low + high - shifted)
    stretched = jnp.where(kind == REVERSE, mirror, shifted)
    stretched = jnp.where((low <= place) & (place <= high), stretched, place)
    traded = jnp.where(place == third, first, jnp.where(place == second, third, place))
    return jnp.where(kind < SWAP, stretched, jnp.where(place == first, second, traded))


def any_of(key: Array, mask: Array, count: int) -> Array:
    """`count` random places where the mask is true; one past the end if there is none."""
    ends = running_sum(mask.astype(jnp.int32))
    blank = jnp.full(len(mask), len(mask), jnp.int32)
    listed = scatter(blank, jnp.where(mask, ends - 1, len(mask)), positions(len(mask)))
    return materialize(take(listed, random.integers(key, (count,), ends[-1])))


def exchanged(key: Array, masks: Array) -> Array:
    """Each mask with one true entry and one false entry traded, if it has both."""
    scores = random.uniform(key, masks.shape, jnp.float32)
    leaving, joining = (jnp.argmax(jnp.where(m, scores, -1), axis=1) for m in (masks, ~masks))
    place = positions(masks.shape[1])[None]
    is_traded = (place == leaving[:, None]) | (place == joining[:, None])
    return masks ^ (is_traded & (masks.any(axis=1) & ~masks.all(axis=1))[:, None])


@jax.vmap
def order_child(first: Array, second: Array, is_kept: Array, holds_places: Array) -> Array:
    """The kept places of `first`, and the other items in the order of `second`.

    With `holds_places`, every item of `second` that can stays in its place.
    """
    items = len(first)
    is_taken = take(scatter(is_kept, first, is_kept), second)
    stays = holds_places & ~is_kept & ~is_taken
    is_left, is_hole = ~is_taken & ~stays, ~is_kept & ~stays
    left = scatter(second, jnp.where(is_left, jnp.cumsum(is_left) - 1, items), second)
    filling = take(left, jnp.maximum(jnp.cumsum(is_hole) - 1, 0))
    return jnp.where(is_kept, first, jnp.where(stays, second, filling))


def discrete_kinds(space: Space, in_tables: bool = False) -> np.ndarray:
    """For each kind of move in this space, whether it changes discrete genes."""
    return np.concatenate(
        [[is_discrete] * count for count, is_discrete, _ in _families(space, in_tables)]
    )


def typical_kinds(space: Space, in_tables: bool = False) -> np.ndarray:
    """The discrete kinds, but for those between near places, which pass more often in a tour."""
    is_far = [
        (np.arange(count) < FAR_MOVES) | (getattr(move, "func", None) is not _reordered)
        for count, _, move in _families(space, in_tables)
    ]
    return discrete_kinds(space, in_tables) & np.concatenate(is_far)


def neighbours(
    key: Array, genes: Array, kinds: Array, space: Space, in_tables: bool = False
) -> Array:
    rows, first = jnp.broadcast_to(genes, (len(kinds), len(genes))), 0
    for index, (count, _, move) in enumerate(_families(space, in_tables)):
        moved = move(random.fold_in(key, index), genes, jnp.clip(kinds - first, 0, count - 1))
        rows = jnp.where((kinds >= first)[:, None], moved.astype(genes.dtype), rows)
        first += count
    return rows


def _families(space: Space, in_tables: bool) -> Iterator[tuple[int, bool, _Family]]:
    is_plain = space.discrete.copy()
    for slot in space.arrangements:
        is_plain[slot.columns] = False
        if slot.gene is Permutation:
            yield ORDER_MOVES, True, partial(_reordered, slot)
        else:
            yield 1, True, partial(_exchanged, slot)
    if is_plain.any():
        yield _LEVEL_MOVES, True, partial(_relevelled, space, is_plain)
    for columns, lengths in _tables(space, is_plain) if in_tables else ():
        yield _TABLE_MOVES * len(lengths), True, partial(_transferred, space, columns, lengths)
    if not space.discrete.all():
        yield _REAL_MOVES, False, partial(_nudged, space)


def _reordered(slot: Slot, key: Array, genes: Array, kinds: Array) -> Array:
    sources = slot.start + reordering(key, kinds, slot.shape[0])
    rows = jnp.broadcast_to(genes, (len(kinds), len(genes)))
    return rows.at[:, slot.columns].set(take(genes, materialize(sources)))


def _exchanged(slot: Slot, key: Array, genes: Array, kinds: Array) -> Array:
    place, (leaving_key, joining_key) = positions(len(genes)), random.split(key)
    is_own = (slot.start <= place) & (place < slot.columns.stop)
    leaving = any_of(leaving_key, is_own & (genes > 0.5), len(kinds))[:, None]
    joining = any_of(joining_key, is_own & (genes < 0.5), len(kinds))[:, None]
    is_traded = ((place == leaving) | (place == joining)) & (0 < slot.quota < slot.shape[0])
    return jnp.where(is_traded, 1 - genes, genes)


def _relevelled(space: Space, is_own: np.ndarray, key: Array, genes: Array, kinds: Array) -> Array:
    """One gene takes another level; or two do; or one goes a level down and another a level up."""
    rows, count = genes[None], len(kinds)
    width = jnp.where(is_own, space.width, 1)
    level = jnp.floor(genes * width)
    for turn, (direction, has_room) in enumerate([(-1, level > 0), (1, level < width - 1)]):
        any_key, room_key, jump_key, step_key = random.split(random.fold_in(key, turn), 4)
        anywhere = any_of(any_key, width > 1, count)
        place = jnp.where(kinds == 2, any_of(room_key, has_room, count), anywhere)
        levels, now = take(width, place), take(level, place)
        jumped = (now + 1 + random.integers(jump_key, (count,), levels - 1)) % levels
        steps = random.bernoulli(step_key, 0.5, (count,)) & ~take(space.unordered, place)
        stepped = jnp.where(steps, now + jnp.sign(jumped - now), jumped)
        new = (jnp.where(kinds == 2, now + direction, stepped) + 0.5) / levels
        place, new = materialize((jnp.where(kinds >= turn, place, -1), new))
        rows = jnp.where(positions(len(genes))[None] == place[:, None], new[:, None], rows)
    return rows


def _tables(space: Space, is_plain: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The entries of each table, and its row lengths. For a flat one, any divisor may be meant."""
    is_left = is_plain.copy()
    for slot in space.slots:
        if len(slot.shape) > 1 and is_plain[slot.start]:
            is_left[slot.columns] = False
            yield np.arange(space.size)[slot.columns], np.cumprod(slot.shape[:0:-1])
    lengths = np.arange(2, is_left.sum() // 2 + 1)
    lengths = lengths[is_left.sum() % lengths == 0]
    if len(lengths):
        squarest = np.argsort(np.abs(np.log(lengths**2 / is_left.sum())), kind="stable")
        yield np.flatnonzero(is_left), lengths[squarest[:_MOST_ROW_LENGTHS]]


def _transferred(
    space: Space, columns: np.ndarray, lengths: np.ndarray, key: Array, genes: Array, kinds: Array
) -> Array:
    """Units move between a table's entries, and keep the sums of its rows, columns, or both."""
    count, width = len(kinds), space.width[columns]
    level = jnp.floor(genes[columns] * width)
    length, move = take(jnp.asarray(lengths), kinds // _TABLE_MOVES), kinds % _TABLE_MOVES
    source_key, other_key = random.split(key)
    a, b, c = any_of(source_key, level > 0, 3 * count).reshape(3, count)
    other = random.integers(other_key, (count,), len(columns))

    def at(row_of: Array, column_of: Array) -> Array:
        return row_of - row_of % length + column_of % length

    first = jnp.where(move < 2, at(a, b), jnp.where(move == 2, at(a, other), at(other, a)))
    second = jnp.where(move == 0, at(b, a), jnp.where(move == 1, at(b, c), b))
    ends = materialize(((a, first), (b, second), (c, jnp.where(move == 1, at(c, a), c))))
    place = positions(len(columns))[None]
    moved = level + sum(
        (place == to[:, None]).astype(int) - (place == source[:, None]) for source, to in ends
    )
    has_room = jnp.all((moved >= 0) & (moved < width), axis=1, keepdims=True)
    rows = jnp.broadcast_to(genes, (count, len(genes)))
    return rows.at[:, columns].set(
        jnp.where(has_room, (moved + 0.5) / width, genes[columns]).astype(genes.dtype)
    )


def _nudged(space: Space, key: Array, genes: Array, kinds: Array) -> Array:
    """One real gene moves, or all do, by a step of any size down to a ten-thousandth."""
    place_key, size_key, step_key = random.split(key, 3)
    place = any_of(place_key, jnp.asarray(space.movable), len(kinds))
    is_moved = (positions(len(genes))[None] == place[:, None]) | (kinds == 1)[:, None]
    sizes = 0.5 * 1e-4 ** random.uniform(size_key, (len(kinds), 1)) ** 2
    steps = sizes * space.step_scale(genes) * random.normal(step_key, is_moved.shape)
    return jnp.where(is_moved & space.movable, genes + steps, genes)
