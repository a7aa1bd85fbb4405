"""Visiting rare random events at a cost proportional to their number."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels import random
from jaxga._kernels.arrays import on_cpu, positions, running_sum, scatter, take

Carry = TypeVar("Carry")


def visit_hits(
    key: Array,
    total: int,
    rate: Any,
    block: int,
    visit: Callable[[Array, Array, Carry], Carry],
    carry: Carry,
) -> Carry:
    """Pick each of `total` positions independently with probability `rate`.

    The gaps between picks are geometric, so they are drawn directly, `block` at a time, and
    `visit(key, hits, carry)` is called for each block. Hits from `total` on are padding.
    An accelerator would have to ask the host whether there is another block, so there a coin is
    tossed for every position instead.
    """

    def all_at_once(key: Array, rate: Any, carry: Carry) -> Carry:
        hit_key, visit_key = random.split(key)
        is_hit = random.bernoulli(hit_key, rate, (total,))
        return visit(visit_key, jnp.where(is_hit, positions(total), total), carry)

    def by_gaps(key: Array, rate: Any, carry: Carry) -> Carry:
        return _visit_by_gaps(key, total, rate, min(block, total), visit, carry)

    return on_cpu(by_gaps, all_at_once, key, rate, carry)


def _visit_by_gaps(
    key: Array,
    total: int,
    rate: Any,
    block: int,
    visit: Callable[[Array, Array, Carry], Carry],
    carry: Carry,
) -> Carry:
    index_type = jnp.int32 if (total + 1) * (block + 1) < 2**31 else jnp.int64
    scale = (1 / jnp.log1p(-jnp.asarray(rate, jnp.float64))).astype(jnp.float32)

    def visit_block(state: tuple[Array, Array, Carry]) -> tuple[Array, Array, Carry]:
        number, last, carry = state
        gap_key, visit_key = random.split(random.fold_in(key, number))
        draw = random.open_unit(random.halves(random.bits(gap_key, (block,)))[0])
        gaps = jnp.minimum(jnp.log(draw) * scale, np.float32(2.0 * total)).astype(index_type)
        hits = last + running_sum(jnp.minimum(gaps, total) + 1)
        return number + 1, hits[-1], visit(visit_key, hits, carry)

    def has_more(state: tuple[Array, Array, Carry]) -> Array:
        _, last, _ = state
        return last < total - 1

    start = jnp.where(rate > 0, -1, total).astype(index_type)
    *_, carry = lax.while_loop(has_more, visit_block, (jnp.int32(0), start, carry))
    return carry


def one_each_block(genes: Array) -> int:
    """Three deviations above one hit for each individual, so nearly always the only block."""
    return 16 * math.ceil((len(genes) + 3 * math.sqrt(len(genes))) / 16)


def change_genes(
    key: Array, genes: Array, rate: Any, block: int, change: Callable[[Array, Array, Array], Array]
) -> Array:
    """Replace each gene, with probability `rate`, by `change(key, old, columns)`."""

    def visit(key: Array, hits: Array, flat: Array) -> Array:
        columns = lax.rem(hits, jnp.asarray(genes.shape[1], hits.dtype))
        return scatter(flat, hits, change(key, take(flat, hits), columns).astype(flat.dtype))

    def sparse(key: Array, rate: Any, flat: Array) -> Array:
        return _visit_by_gaps(key, genes.size, rate, min(block, genes.size), visit, flat)

    def dense(key: Array, rate: Any, flat: Array) -> Array:
        hit_key, change_key = random.split(key)
        changed = change(change_key, flat, positions(genes.size) % genes.shape[1])
        return jnp.where(
            random.bernoulli(hit_key, rate, flat.shape), changed.astype(flat.dtype), flat
        )

    return on_cpu(sparse, dense, key, rate, genes.ravel()).reshape(genes.shape)


def change_one_gene(
    key: Array, genes: Array, change: Callable[[Array, Array, Array], Array]
) -> Array:
    """Replace one random gene of each row by `change(key, old, columns)`."""
    column_key, change_key = random.split(key)
    columns = random.integers(column_key, genes.shape[:1], genes.shape[1])
    new = change(change_key, jnp.take_along_axis(genes, columns[:, None], 1)[:, 0], columns)
    return jnp.where(positions(genes.shape[1])[None] == columns[:, None], new[:, None], genes)
