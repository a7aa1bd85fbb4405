"""Stable sorting and order statistics, each in the form that suits its length and device.

The order is checked against the keys themselves, and in the rare case of a slip is found again.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxga._kernels.arrays import SHORT, materialize, on_cpu, positions, read, take, totals
from jaxga._kernels.counting import (
    Keys,
    best_of_sorted,
    count_by_pairs,
    invert,
    merge,
    order_by_digits,
    order_by_pairs,
    places_by_pairs,
    precedes,
)

# The lengths at which the linear but sequential forms overtake comparing all pairs.
_DIGITS_FROM = 1200
_MERGING_FROM = 128
# With fewer entries the check costs what the sketch saves.
SKETCHES_FROM = 128


def order(*keys: Array) -> Array:
    """Indices that sort ascending by the first key, then the next, then position. No NaN."""
    counting = order_by_sketch if len(keys[0]) < _DIGITS_FROM else order_by_digits
    return on_cpu(counting, order_by_sorting, *keys)


def places(*keys: Array) -> Array:
    """Where each entry stands in their `order`."""
    if len(keys[0]) >= SKETCHES_FROM:
        return invert(order(*keys))
    return on_cpu(places_by_pairs, lambda *keys: invert(order_by_sorting(*keys)), *keys)


def order_by_sorting(*keys: Array) -> Array:
    return lax.sort((*keys, positions(len(keys[0]))), num_keys=len(keys))[-1]


def best_of_both(newcomers: Keys, holders: Keys) -> Array:
    """The start of the `order` of both joined, as long as `holders`, which are often in order."""
    count, size = len(newcomers[0]), len(holders[0])

    def together(newcomers: Keys, holders: Keys) -> Array:
        return order(*map(jnp.concatenate, zip(newcomers, holders, strict=True)))[:size]

    def merged(newcomers: Keys, holders: Keys) -> Array:
        new = order(*newcomers)
        old = lax.cond(is_unsorted(holders), lambda: order(*holders), lambda: positions(size))
        both = merge([take(k, new) for k in newcomers], [take(k, old) for k in holders])
        return take(jnp.concatenate([new, count + old]), both)

    if count == 0 or count + size < SKETCHES_FROM:
        return together(newcomers, holders)
    return on_cpu(
        best_by_sketch if size < _MERGING_FROM and count < _DIGITS_FROM else merged,
        together,
        newcomers,
        holders,
    )


def count_smaller(*keys: Array) -> Array:
    """For each entry, how many come strictly before it; equal entries share a count."""
    if len(keys[0]) < _DIGITS_FROM:
        return count_by_pairs(*keys)
    sequence = order(*keys)
    ranked = jnp.stack([take(key, sequence) for key in keys])
    is_new = jnp.any(ranked != jnp.roll(ranked, 1, axis=1), axis=0)
    return take(lax.cummax(jnp.where(is_new, positions(len(sequence)), 0)), invert(sequence))


def median(values: Array, valid: Array) -> Array:
    """Median of the valid entries of a vector; infinite when there are none."""
    values = jnp.where(valid, values, jnp.inf)
    (total,) = totals(valid)
    middle = jnp.maximum(total - 1, 0) >> 1, total >> 1

    def halfway(low: Array, high: Array) -> Array:
        return read(values, low) / 2 + read(values, high) / 2

    def unsorted() -> Array:
        return halfway(*_entries_at(values, middle))

    if len(values) <= SHORT:
        return unsorted()
    return lax.cond((values[1:] < values[:-1]).any(), unsorted, lambda: halfway(*middle))


def _entries_at(values: Array, ranks: Sequence[Array]) -> list[Array]:
    """The index of an entry with the value that stands at each of these places in the order."""

    def by_ordering(values: Array, ranks: Sequence[Array]) -> list[Array]:
        sequence = order(values)
        return [read(sequence, rank) for rank in ranks]

    def by_counting(values: Array, ranks: Sequence[Array]) -> list[Array]:
        """It is the entry with the most smaller ones, if there are no more than the rank."""
        smaller, bits = count_by_pairs(values), len(values).bit_length()
        labels = smaller << bits | positions(len(values))
        return [jnp.where(smaller <= rank, labels, 0).max() & (2**bits - 1) for rank in ranks]

    quickest = by_counting if len(values) < _DIGITS_FROM else by_ordering
    return on_cpu(quickest, by_ordering, values, ranks)


def order_by_sketch(*keys: Array) -> Array:
    if len(keys[0]) < SKETCHES_FROM or sum(key.dtype.itemsize for key in keys) <= 4:
        return order_by_pairs(*keys)
    keys = materialize(keys)
    guess = order_by_pairs(_sketch(keys))
    # Equal keys have equal sketches, so they stand by position already.
    has_slipped = is_unsorted(materialize([take(key, guess) for key in keys]))
    return lax.cond(has_slipped, lambda: order_by_pairs(*keys), lambda: guess)


def best_by_sketch(newcomers: Keys, holders: Keys) -> Array:
    """The start of the order of both joined, as long as `holders`; quick if those are in order."""
    count, size = len(newcomers[0]), len(holders[0])
    keys = materialize([jnp.concatenate(pair) for pair in zip(newcomers, holders, strict=True)])
    sketch = materialize(_sketch(keys))
    guess = best_of_sorted([sketch[:count]], [sketch[count:]])
    found = [*materialize([take(key, guess) for key in keys]), guess]
    is_ahead_of_last = precedes([*keys, positions(count + size)], [key[-1] for key in found])
    has_slipped = is_unsorted(found) | (is_ahead_of_last.sum(dtype=jnp.int32) != size - 1)
    return lax.cond(has_slipped, lambda: order_by_pairs(*keys)[:size], lambda: guess)


def is_unsorted(keys: Keys) -> Array:
    return precedes([key[1:] for key in keys], [key[:-1] for key in keys]).any()


def _sketch(keys: Keys) -> Array:
    """The first two keys in one whole number, with 32 bits for each."""
    first, *second = (_rough(key.astype(jnp.float64)) for key in keys[:2])
    return (first.astype(jnp.int64) << 32) + second[0] if second else first


def _rough(key: Array) -> Array:
    """The bits of a float32 distance from the lowest entry, so that an offset costs no digits."""
    bits = lax.bitcast_convert_type(jnp.where(key > -jnp.inf, key, jnp.inf), jnp.int64)
    lowest = lax.bitcast_convert_type(_in_order(_in_order(bits).min()), jnp.float64)
    distance = lax.bitcast_convert_type((key - lowest).astype(jnp.float32), jnp.int32)
    return jnp.where(key > lowest, distance, jnp.where(key < lowest, -1, 0))


def _in_order(bits: Array) -> Array:
    """Between the bits of a float and a whole number in its order, whose minimum takes vectors."""
    return bits ^ (bits >> 63 & jnp.iinfo(jnp.int64).max)
