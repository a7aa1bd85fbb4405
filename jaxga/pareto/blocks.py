"""Ranking for any number of objectives, a block of points at a time."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxga._kernels.arrays import materialize, positions, read, take, write
from jaxga._kernels.pairwise import fold_over

_BLOCK = 256
_WORD = 16  # points that share one word of a bit set
_WAITING = -1


def rank_by_blocks(points: Array, shares_rank: Array | None) -> Array:
    """A point's rank is one more than the highest among its dominators.

    The points are in lexicographic order, so only earlier ones can dominate, and the first
    objective needs no comparing. Each block is settled against those before it, then within itself.
    """
    size = len(points)
    width = min(size + -size % _WORD, _BLOCK)
    count = -(-size // width)

    def in_blocks(table: Array) -> list[Array]:
        padded = jnp.pad(table, ((0, count * width - size), (0, 0)), constant_values=jnp.nan)
        return [column.reshape(count, width) for column in padded.T]

    compared = points[:, 1:] if points.shape[1] > 1 else points
    # Equal points must not dominate each other. A copy gets NaN, which dominates nothing, and at
    # the end takes its original's rank.
    able = compared if shares_rank is None else jnp.where(shares_rank[:, None], jnp.nan, compared)
    columns, rivals = materialize((in_blocks(compared), in_blocks(able)))

    def settle(block: Any, ranks: Array) -> Array:
        own = [read(column, block) for column in columns]

        def raise_floor(earlier: Array, floor: Array) -> Array:
            theirs = [read(column, earlier) for column in rivals]
            return _raised(floor, own, theirs, read(ranks, earlier))

        floor = jnp.zeros(width, jnp.int32)
        if count > 1:
            floor = lax.fori_loop(jnp.int32(0), block, raise_floor, floor)
        dominators = _dominators(own, [read(column, block) for column in rivals])
        return write(ranks, block, _peel(dominators, floor))

    ranks = jnp.zeros((count, width), jnp.int32)
    ranks = settle(0, ranks) if count == 1 else lax.fori_loop(jnp.int32(0), count, settle, ranks)
    if shares_rank is None:
        return ranks.ravel()[:size]
    return take(ranks.ravel(), lax.cummax(jnp.where(shares_rank, 0, positions(size))))


def _covers(theirs: Sequence[Array], own: Sequence[Array]) -> Array:
    return functools.reduce(
        lax.bitwise_and, (a <= b[None] for a, b in zip(theirs, own, strict=True))
    )


def _raised(floor: Array, own: Sequence[Array], theirs: Sequence[Array], ranks: Array) -> Array:
    def meet(floors: Array, other: Sequence[Array]) -> Array:
        *values, behind = other
        return jnp.where(_covers(values, own) & (behind > floors), behind, floors)

    others = [*theirs, ranks.astype(int) + 1]
    raised = fold_over(others, [0] * len(others), floor.astype(int), meet, lax.max)
    return raised.astype(jnp.int32)


def _dominators(own: Sequence[Array], theirs: Sequence[Array]) -> Array:
    """For each point, a column of words with a bit set for each earlier one that dominates it."""
    width = len(own[0])
    theirs = [column.reshape(-1, _WORD) for column in theirs]
    words = jnp.zeros((width // _WORD, width), int)
    for bit in range(_WORD):
        holds = _covers([column[:, bit, None] for column in theirs], own)
        words = lax.select(holds, words | 1 << bit, words)
    earlier = jnp.clip(positions(width)[None] - _WORD * positions(len(words))[:, None], 0, _WORD)
    return materialize(words.astype(jnp.int32) & ((1 << earlier) - 1))


def _peel(dominators: Array, floor: Array) -> Array:
    """Take off one front after another: the points whose dominators have all been taken off."""

    def peel(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        ranks, level = carry
        is_waiting = ranks == _WAITING
        bits = is_waiting.reshape(-1, _WORD).astype(jnp.int32) << positions(_WORD)[None]
        waiting = lax.reduce_or(bits, (1,))
        blockers = functools.reduce(lax.bitwise_or, dominators & waiting[:, None])
        ranks = jnp.where(is_waiting & (blockers == 0) & (floor <= level), level, ranks)
        return ranks, jnp.maximum(level + 1, lowest_floor(ranks))

    def lowest_floor(ranks: Array) -> Array:
        return jnp.min(jnp.where(ranks == _WAITING, floor, done))

    done, ranks = jnp.iinfo(jnp.int32).max, jnp.full_like(floor, _WAITING)
    return lax.while_loop(lambda carry: carry[1] < done, peel, (ranks, lowest_floor(ranks)))[0]
