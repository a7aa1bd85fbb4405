"""Small changes that keep an ordering or a subset legal, one to each row."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxga._kernels import random
from jaxga._kernels.arrays import materialize, positions, running_sum, scatter, take

# Reversing suits tours, shifting suits schedules, and swapping or cycling suits assignments.
REVERSE, SHIFT, SWAP, CYCLE = range(4)
# Each of those, between any two places and then between two that are near.
FAR_MOVES, ORDER_MOVES = 4, 8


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
