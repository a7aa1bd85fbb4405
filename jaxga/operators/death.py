"""Choosing the members whose places the children take."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxga._core.component import count
from jaxga._core.population import Population
from jaxga._kernels import random
from jaxga._kernels.arrays import positions, read, take, write
from jaxga.operators.base import Context, Death, Survival, invoke, part
from jaxga.operators.fitness import fitness_of

_SIZE = "Members in each tournament."


class ParentDeath(Death):
    """Each child replaces its own parent. A parent chosen twice leaves room for one child."""

    def __call__(self, key: Array, fitness: Array, parents: Array) -> Array:
        return parents


class RandomDeath(Death):
    """Members die at random."""

    def __call__(self, key: Array, fitness: Array, parents: Array) -> Array:
        return random.permutation(key, len(fitness))[: len(parents)]


class FitnessDeath(Death):
    """The least fit of a random few dies, again and again among those still alive."""

    size: int = count(4, _SIZE)

    def __call__(self, key: Array, fitness: Array, parents: Array) -> Array:
        return _eliminate(key, -fitness, self.size, len(parents))


class AgeDeath(Death):
    """The oldest of a random few dies, again and again among those still alive."""

    size: int = count(4, _SIZE)

    def __call__(self, key: Array, fitness: Array, parents: Array, context: Context) -> Array:
        return _eliminate(key, context.population.age, self.size, len(parents))


class MixedDeath(Death):
    """One of the other four kinds, drawn anew in each generation."""

    size: int = count(4, _SIZE)

    def __call__(self, key: Array, fitness: Array, parents: Array, context: Context) -> Array:
        kind_key, key = random.split(key)
        kinds = (ParentDeath(), RandomDeath(), FitnessDeath(self.size), AgeDeath(self.size))
        branches = [functools.partial(invoke, kind, context=context) for kind in kinds]
        return lax.switch(
            random.integers(kind_key, (), len(kinds)), branches, key, fitness, parents
        )


def _eliminate(key: Array, doom: Array, size: int, deaths: int) -> Array:
    """Tournaments without replacement; the living are kept at the back of one list."""
    total, turns = len(doom), positions(deaths)[:, None]
    entrants = turns + random.integers(key, (deaths, size), total - turns)

    def hold(turn: Array, members: Array) -> Array:
        places = read(entrants, turn)
        place = read(places, lax.argmax(take(doom, take(members, places)), 0, jnp.int32))
        loser, first_alive = read(members, place), read(members, turn)
        return write(write(members, place, first_alive), turn, loser)

    return lax.fori_loop(jnp.int32(0), jnp.int32(deaths), hold, positions(total))[:deaths]


def heirs(dead: Array, size: int, children: Array | int) -> Array:
    """For each place, the child that takes it, or -1; only the first `children` are born."""
    child = positions(len(dead))
    born = jnp.where(child < children, child, -1)
    return jnp.full(size, -1, jnp.int32).at[dead].max(born, mode="drop")


class Replacement(Survival):
    """The offspring take the places of the members that `death` picks; the others live on."""

    death: Death = part(FitnessDeath(), "Picks who makes room.", Death)

    def __call__(
        self, key: Array, parents: Population, offspring: Population, context: Context
    ) -> Population:
        if offspring.size > parents.size:
            raise ValueError("Replacement needs no more offspring than there are members")
        fitness = fitness_of(parents, context.focus or 0)
        dead = invoke(self.death, key, fitness, context.parents, context=context)
        heir = heirs(dead, parents.size, offspring.size)
        return parents.take_from_both(
            offspring, jnp.where(heir < 0, positions(parents.size), parents.size + heir)
        )
