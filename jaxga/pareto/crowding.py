"""Crowding distance (Deb, Pratap, Agarwal and Meyarivan, 2002)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxga._kernels.arrays import (
    on_cpu,
    one_by_one,
    positions,
    read,
    running_sum,
    scatter,
    take,
    write,
)
from jaxga._kernels.counting import count_each, invert
from jaxga._kernels.ordering import order, order_by_sorting
from jaxga.pareto.ranking import Fronts, failures_last, on_points, sort_into_fronts


class Chain(NamedTuple):
    """For each point, its neighbours along one objective and the two ends of its front.

    An end is its own outer neighbour.
    """

    before: Array
    after: Array
    first: Array
    last: Array


@on_points
def crowding_distance(objectives: Array) -> Array:
    """For each point, the gap between its neighbours on its own front, summed over objectives.

    Each gap is divided by the front's range in that objective, and the ends are infinite. An
    objective that is constant on a front adds nothing.

    >>> crowding_distance([[0, 4], [1, 1], [4, 0]]).tolist()
    [inf, 2.0, inf]
    """
    if len(objectives) == 0:
        return objectives[:, 0]
    fronts = sort_into_fronts(failures_last(objectives))
    distance = crowding(fronts, chains(fronts))
    return scatter(jnp.zeros_like(distance), fronts.sequence, distance)


def chains(fronts: Fronts) -> list[Chain]:
    """One chain for each objective."""
    ranks, objective_count = fronts.rank, fronts.objectives.shape[1]

    def chain(sequence: Array | None) -> Chain:
        return on_cpu(_chain_by_walking, _chain_by_sorting, ranks, sequence)

    # The points are already in order of the first objective, and on a front of two objectives
    # the second runs in the opposite order.
    if objective_count <= 2:
        return [chain(None)] * objective_count
    return [chain(None), *(chain(order(column)) for column in fronts.objectives.T[1:])]


@one_by_one
def _chain_by_walking(ranks: Array, sequence: Array | None) -> Chain:
    """Each point in turn is linked to the latest one of its front."""
    size = len(ranks)

    def visit(step: Array, known: tuple[Array, ...]) -> tuple[Array, ...]:
        before, after, first, latest, previous, its_front = known
        point = step if sequence is None else read(sequence, step)
        # The previous point is written first: writing after the read would copy the array.
        latest, front = write(latest, its_front, previous), read(ranks, point)
        met = read(latest, front)
        neighbour = lax.select(met < 0, point, met)
        first = write(first, lax.select(met < 0, front, jnp.int32(size)), point)
        return (
            write(before, point, neighbour),
            write(after, neighbour, point),
            first,
            latest,
            point,
            front,
        )

    nobody = jnp.full(size + 1, -1, jnp.int32)  # the last entry takes what is not wanted
    start = positions(size), positions(size), nobody, nobody, jnp.int32(-1), jnp.int32(size)
    before, after, first, latest, previous, its_front = lax.fori_loop(
        jnp.int32(0), jnp.int32(size), visit, start
    )
    return Chain(before, after, take(first, ranks), take(write(latest, its_front, previous), ranks))


def _chain_by_sorting(ranks: Array, sequence: Array | None) -> Chain:
    sizes = count_each(ranks, len(ranks))
    stops = running_sum(sizes)
    start, stop = take(stops - sizes, ranks), take(stops, ranks) - 1
    member = order_by_sorting(ranks if sequence is None else take(ranks, sequence))
    member = member if sequence is None else take(sequence, member)
    place = invert(member)
    links = (jnp.maximum(place - 1, start), jnp.minimum(place + 1, stop), start, stop)
    return Chain(*(take(member, link) for link in links))


def crowding(fronts: Fronts, links: list[Chain]) -> Array:
    """The crowding distance of each point of `fronts`, in its order."""
    index = jnp.arange(len(fronts.rank), dtype=jnp.int32)
    total = jnp.zeros(len(index), fronts.objectives.dtype)
    for column, chain in zip(finite(fronts.objectives).T, links, strict=True):
        span = take(column, chain.last) - take(column, chain.first)
        gap = (take(column, chain.after) - take(column, chain.before)) / span
        is_end = (chain.first == index) | (chain.last == index)
        total += jnp.where(span != 0, jnp.where(is_end, jnp.inf, gap), 0)
    return total


def finite(values: Array) -> Array:
    """Infinities brought in far enough that differences cannot overflow."""
    limit = jnp.finfo(values.dtype).max / 4
    return jnp.clip(values, -limit, limit)
