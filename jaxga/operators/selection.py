"""Choosing parents."""

import jax.numpy as jnp
from jax import Array, lax

from jaxga import random
from jaxga.component import count
from jaxga.kernels import materialize, running_sum, take
from jaxga.operators.base import Selection
from jaxga.operators.fitness import odds


class Tournament(Selection):
    """The fittest of `size` members drawn at random, with replacement."""

    size: int = count(2, "Members in each tournament; more means stronger selection.")

    def __call__(self, key: Array, fitness: Array, count: int) -> Array:
        entrants = random.integers(key, (self.size, count), len(fitness))
        return winners(materialize(entrants), fitness)


def winners(entrants: Array, fitness: Array) -> Array:
    """The fittest entrant of each column; the first among equals, and NaN never beats a number."""
    scores = take(jnp.where(jnp.isnan(fitness), -jnp.inf, fitness), entrants)
    if len(entrants) > 8:
        return jnp.take_along_axis(entrants, scores.argmax(axis=0)[None], axis=0)[0]
    winner, top = entrants[0], scores[0]
    for entrant, score in zip(entrants[1:], scores[1:], strict=True):
        winner, top = lax.select(score > top, entrant, winner), lax.select(score > top, score, top)
    return winner


class Roulette(Selection):
    """Each member is drawn with odds proportional to its fitness.

    If any fitness is negative, as when minimising a positive objective, the odds are measured
    from the worst member.
    """

    def __call__(self, key: Array, fitness: Array, count: int) -> Array:
        return spin(odds(fitness), random.uniform(key, (count,)))


def spin(chances: Array, pointers: Array) -> Array:
    """The member whose slice of the wheel holds each pointer in [0, 1)."""
    edges = running_sum(chances.astype(pointers.dtype))
    pointers = materialize(pointers * edges[-1])
    return jnp.searchsorted(edges, pointers, side="right", method="scan").astype(jnp.int32)
