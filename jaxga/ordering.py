"""Stable sorting. XLA's CPU sort calls back for each comparison, so short vectors are counted."""

import jax.numpy as jnp
from jax import Array, lax

from jaxga.kernels import materialize, on_cpu, positions, read, scatter, take, write

# Counting is quadratic but vectorised; it stays ahead of the sort up to about this length.
_COUNTING_LIMIT = 2048
_UNROLL = 10


def order(*keys: Array) -> Array:
    """Indices that sort ascending by the first key, then the next, then position. No NaN."""
    if len(keys[0]) > _COUNTING_LIMIT:
        return order_by_sorting(*keys)
    return on_cpu(order_by_counting, order_by_sorting, *keys)


def order_by_sorting(*keys: Array) -> Array:
    return lax.sort((*keys, positions(len(keys[0]))), num_keys=len(keys))[-1]


def order_by_counting(*keys: Array) -> Array:
    return invert(break_ties(_count_smaller(*keys)))


def count_smaller(*keys: Array) -> Array:
    """For each entry, how many come strictly before it; equal entries share a count."""
    if len(keys[0]) <= _COUNTING_LIMIT:
        return _count_smaller(*keys)
    sequence = order_by_sorting(*keys)
    ranked = jnp.stack([take(key, sequence) for key in keys])
    is_new = jnp.any(ranked != jnp.roll(ranked, 1, axis=1), axis=0)
    return take(lax.cummax(jnp.where(is_new, positions(len(sequence)), 0)), invert(sequence))


def _count_smaller(*keys: Array) -> Array:
    size = len(keys[0])
    unroll = min(_UNROLL, size)
    # Padding with the largest value adds entries that are smaller than nothing.
    blocks = [
        jnp.pad(key, (0, -size % unroll), constant_values=_largest(key)).reshape(-1, unroll)
        for key in keys
    ]

    def add_block(index: Array, counts: Array) -> Array:
        block = [read(rows, index) for rows in blocks]
        for column in range(unroll):
            smaller = block[-1][column] < keys[-1]
            for other, key in zip(block[-2::-1], keys[-2::-1], strict=True):
                smaller = (other[column] < key) | ((other[column] == key) & smaller)
            counts = lax.select(smaller, counts + 1, counts)
        return counts

    # Counters as wide as the keys share their vector lanes.
    zeros = jnp.zeros(size, jnp.int64 if keys[0].dtype.itemsize == 8 else jnp.int32)
    return lax.fori_loop(0, len(blocks[0]), add_block, zeros).astype(jnp.int32)


def _largest(key: Array) -> float:
    return jnp.inf if jnp.issubdtype(key.dtype, jnp.floating) else jnp.iinfo(key.dtype).max


def break_ties(first_places: Array) -> Array:
    """Distinct places from shared ones: entries with the same place queue up from it."""

    def claim(next_free: Array, place: Array) -> tuple[Array, Array]:
        # Reading after the write lets XLA update in place instead of copying at each step.
        next_free = write(next_free, place, read(next_free, place) + 1)
        return next_free, read(next_free, place) - 1

    return lax.scan(claim, positions(len(first_places)), first_places)[1]


def invert(permutation: Array) -> Array:
    size = len(permutation)
    return scatter(jnp.zeros(size, jnp.int32), permutation, positions(size))


def median(values: Array, valid: Array) -> Array:
    """Median of the valid entries of a vector; infinite when there are none."""
    values = materialize(jnp.where(valid, values, jnp.inf))
    total = jnp.sum(valid, dtype=jnp.int32)
    if len(values) > _COUNTING_LIMIT:
        middle = take(lax.sort(values), jnp.stack([jnp.maximum(total - 1, 0) // 2, total // 2]))
    else:
        places = jnp.stack([jnp.maximum(total - 1, 0) >> 1, total >> 1])
        middle = jnp.max(jnp.where(_count_smaller(values) <= places[:, None], values, -jnp.inf), 1)
    return middle[0] / 2 + middle[1] / 2
