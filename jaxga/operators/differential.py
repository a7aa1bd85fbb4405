"""Differential variation with rates that adapt (SHADE: Tanabe and Fukunaga, 2013)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxga._core.component import probability
from jaxga._kernels import random
from jaxga._kernels.arrays import materialize, positions, take, write
from jaxga.operators.base import Context, Variation

_REMEMBERED = 6
# Differences between equal levels are 0, so discrete genes need another source of change.
_DISCRETE_RESET = 0.1


class Rates(NamedTuple):
    """Recent successful means of the step and the mixing rate, and the draws being tried."""

    steps: Array
    mixes: Array
    updates: Array
    tried_steps: Array
    tried_mixes: Array


class Differential(Variation):
    """Each member moves toward one of the best, plus the difference between two others.

    It takes a random share of its genes from that point. The step and the share are drawn around
    values that lately gave improvements, so it learns whether the genes can be solved apart.
    """

    greed: float = probability(0.15, "Share of the population that counts as the best.")

    def init(self, key: Array, context: Context) -> Rates:
        half, untried = jnp.full(_REMEMBERED, 0.5), jnp.zeros(context.population.size)
        return Rates(half, jnp.linspace(0.1, 0.9, _REMEMBERED), jnp.int32(0), untried, untried)

    def ask(self, key: Array, rates: Rates, context: Context) -> tuple[Array, Rates]:
        members, space = context.population, context.space
        size, shape = members.size, members.genes.shape
        keys = random.split(key, 9)
        slot = random.integers(keys[0], (size,), _REMEMBERED)
        # A Cauchy step, drawn from the part of its distribution that is above 0.
        centre = take(rates.steps, slot)
        lowest = jnp.arctan(-centre / 0.1)
        step = centre + 0.1 * jnp.tan(
            lowest + random.uniform(keys[1], (size,)) * (jnp.pi / 2 - lowest)
        )
        mix = jnp.clip(take(rates.mixes, slot) + 0.1 * random.normal(keys[2], (size,)), 0, 1)

        elite = jnp.maximum(jnp.round(self.greed * size), min(2, size))
        leader = take(members.best_first(), random.integers(keys[3], (size,), elite))
        one = (positions(size) + 1 + random.integers(keys[4], (size,), size - 1)) % size
        other = (one + 1 + random.integers(keys[5], (size,), size - 1)) % size
        is_taken = random.bernoulli(keys[6], mix[:, None], shape)
        is_taken |= positions(shape[1])[None] == random.integers(keys[7], (size, 1), shape[1])
        step, leader, one, other, is_taken = materialize(
            (jnp.minimum(step, 1), leader, one, other, is_taken)
        )

        genes = members.genes
        pull = take(genes, leader) - genes + take(genes, one) - take(genes, other)
        moved = genes + step[:, None] * pull
        moved = jnp.where(moved < 0, genes / 2, jnp.where(moved > 1, (1 + genes) / 2, moved))
        trials = jnp.where(is_taken, moved, genes)
        if space.discrete.any():
            draws = random.uniform(keys[8], shape) * (space.size / _DISCRETE_RESET)
            trials = jnp.where(space.discrete[None] & (draws < 1), draws, trials)
        return trials.astype(genes.dtype), rates._replace(tried_steps=step, tried_mixes=mix)

    def tell(self, rates: Rates, has_improved: Array) -> Rates:
        successes, slot = has_improved.sum(), rates.updates % _REMEMBERED
        steps = jnp.where(has_improved, rates.tried_steps, 0)
        step = jnp.sum(steps**2) / jnp.sum(steps)  # Lehmer's mean resists the drift to small steps
        mix = jnp.sum(jnp.where(has_improved, rates.tried_mixes, 0)) / successes
        # Few successes say little, so they move the remembered value only part of the way.
        trust = jnp.minimum(successes / 4, 1)

        def learned(means: Array, value: Array) -> Array:
            return jnp.where(
                successes > 0,
                write(means, slot, means[slot] + trust * (value - means[slot])),
                means,
            )

        return rates._replace(
            steps=learned(rates.steps, step),
            mixes=learned(rates.mixes, mix),
            updates=rates.updates + (successes > 0),
        )
