"""Crowding distance (Deb, Pratap, Agarwal and Meyarivan, 2002)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxga._kernels.arrays import materialize, on_cpu, running_sum, scatter, take
from jaxga._kernels.counting import count_each, invert, queue_up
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
    size, objective_count = fronts.objectives.shape
    ranks = fronts.rank
    sizes = count_each(ranks, size)
    stops = running_sum(sizes)
    start, stop = materialize((take(stops - sizes, ranks), take(stops, ranks) - 1))

    def chain(sequence: Array | None) -> Chain:
        queues = ranks if sequence is None else take(ranks, sequence)
        place = on_cpu(
            queue_up, lambda _, each: invert(order_by_sorting(each)), stops - sizes, queues
        )
        if sequence is not None:
            place = scatter(jnp.zeros_like(place), sequence, place)
        member = invert(place)
        links = (jnp.maximum(place - 1, start), jnp.minimum(place + 1, stop), start, stop)
        return Chain(*(take(member, link) for link in links))

    # The points are already in order of the first objective, and on a front of two objectives
    # the second runs in the opposite order.
    if objective_count <= 2:
        return [chain(None)] * objective_count
    return [chain(None), *(chain(order(column)) for column in fronts.objectives.T[1:])]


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
