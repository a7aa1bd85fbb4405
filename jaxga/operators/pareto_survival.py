"""Who forms the next generation, for several objectives. Survivors come back best first."""

import jax.numpy as jnp
from jax import Array, lax

from jaxga.kernels import materialize, positions, read, running_sum, take
from jaxga.operators.base import Survival
from jaxga.ordering import order
from jaxga.pareto.crowding import Chain, chains, crowding
from jaxga.pareto.ranking import Fronts, sort_into_fronts
from jaxga.population import Population


class ParetoSurvival(Survival):
    """Whole fronts survive in turn; subclasses say which part of the last one does.

    Infeasible members follow the feasible, by their violation. A copy of another member counts as
    one front worse, so that it cannot crowd out a distinct point.
    """

    def __call__(self, key: Array, parents: Population, offspring: Population) -> Population:
        pool = offspring.join(parents)
        fronts = feasible_fronts(pool)
        merit = self.merit(key, fronts, parents.size)
        cost = materialize(fronts.rank.astype(merit.dtype) - merit / 2)
        keys = (cost,) if pool.violation is None else (take(pool.violation, fronts.sequence), cost)
        survivors = materialize(take(fronts.sequence, order(*keys)[: parents.size]))
        return offspring.take_from_both(parents, survivors)

    def merit(self, key: Array, fronts: Fronts, survivors: int) -> Array:
        """A value from 0 to 1 for each point; within a front, higher survives."""
        raise NotImplementedError


def feasible_fronts(pool: Population) -> Fronts:
    objectives = pool.objectives
    if pool.violation is not None:
        objectives = jnp.where(pool.feasible[:, None], objectives, jnp.inf)
    return sort_into_fronts(objectives, demote_copies=True)


def squash(distance: Array) -> Array:
    """From [0, inf] to [0, 1], in order."""
    return 1 - 1 / (1 + distance.astype(jnp.float64))


class Crowding(ParetoSurvival):
    """NSGA-II's survival: by front, then by crowding distance."""

    def merit(self, key: Array, fronts: Fronts, survivors: int) -> Array:
        return squash(crowding(fronts, chains(fronts)))


class PrunedCrowding(ParetoSurvival):
    """Crowding recomputed as points are removed, one at a time (Kukkonen and Deb, 2006).

    Plain crowding drops both of two close points and leaves a hole. This spreads a front more
    evenly, at a cost that grows with the square of the population.
    """

    def merit(self, key: Array, fronts: Fronts, survivors: int) -> Array:
        index = positions(len(fronts.rank))
        last = last_front(fronts, survivors)

        def prune(_: Array, carry: tuple[Array, list[Chain]]) -> tuple[Array, list[Chain]]:
            is_left, links = carry
            distance = jnp.where(
                is_left & (fronts.rank == last), squash(crowding(fronts, links)), 2
            )
            gone = lax.argmin(materialize(distance), 0, jnp.int32)

            def bridged(link: Array) -> Array:
                return jnp.where(link == gone, read(link, gone), link)

            links = [c._replace(before=bridged(c.before), after=bridged(c.after)) for c in links]
            return is_left & (index != gone), links

        surplus = jnp.sum(fronts.rank <= last) - survivors
        is_left, links = lax.fori_loop(0, surplus, prune, (index >= 0, chains(fronts)))
        return jnp.where(is_left, 0.5 + squash(crowding(fronts, links)) / 2, 0)


def last_front(fronts: Fronts, survivors: int) -> Array:
    """The rank of the front in which the places run out."""
    sizes = jnp.zeros(len(fronts.rank), jnp.int32).at[fronts.rank].add(1)
    return jnp.sum(running_sum(sizes) < survivors)
