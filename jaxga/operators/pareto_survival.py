"""Who forms the next generation, for several objectives. Survivors come back best first."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxga._core.population import Population
from jaxga._kernels.arrays import lowest, materialize, on_cpu, positions, read, running_sum, take
from jaxga._kernels.counting import count_each
from jaxga._kernels.ordering import order
from jaxga.operators.base import Survival
from jaxga.pareto.crowding import Chain, chains, crowding
from jaxga.pareto.ranking import Fronts, sort_into_fronts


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
    evenly. A point's merit is its distance when its turn to go comes.
    """

    def merit(self, key: Array, fronts: Fronts, survivors: int) -> Array:
        last, surplus = last_front(fronts, survivors)
        index, is_contested = positions(len(fronts.rank)), fronts.rank == last

        # Distances only grow, so a point that is more crowded than all its neighbours will go
        # before them, at its present distance. All such points can therefore go in one round.
        def prune(round_: _Round) -> _Round:
            merit, links = round_.merit, round_.links
            goes = round_.is_left & (merit < 1)
            for link in (link for chain in links for link in (chain.before, chain.after)):
                theirs = take(merit, link)
                goes &= (merit < theirs) | ((merit == theirs) & (index >= link))
            goes = materialize(goes)

            def bridged(link: Array) -> Array:
                return jnp.where(take(goes, link), take(link, link), link)

            links = [c._replace(before=bridged(c.before), after=bridged(c.after)) for c in links]
            links, is_left = materialize((links, round_.is_left & ~goes))
            merit = jnp.where(is_left, squash(crowding(fronts, links)), merit)
            return _Round(merit, links, is_left)

        def is_undecided(round_: _Round) -> Array:
            left = jnp.where(round_.is_left, round_.merit, 1)
            next_to_go = read(left, lowest(left))
            gone_before = jnp.sum(is_contested & (round_.merit < next_to_go))
            return (gone_before < surplus) & (next_to_go < 1)

        links = chains(fronts)
        first = _Round(squash(crowding(fronts, links)), links, is_contested)

        def until_decided(first: _Round) -> Array:
            return lax.while_loop(is_undecided, prune, first).merit

        def in_fixed_rounds(first: _Round) -> Array:
            """An accelerator must not ask after each round. What is left keeps its distance."""
            rounds = 2 * len(index).bit_length()
            return lax.scan(lambda round_, _: (prune(round_), None), first, length=rounds)[0].merit

        return on_cpu(until_decided, in_fixed_rounds, first)


class _Round(NamedTuple):
    merit: Array
    links: list[Chain]
    is_left: Array


def last_front(fronts: Fronts, survivors: int) -> tuple[Array, Array]:
    """The rank of the front in which the places run out, and how many of its points get none."""
    filled = running_sum(count_each(fronts.rank, len(fronts.rank)))
    last = jnp.sum(filled < survivors)
    return last, read(filled, last) - survivors
