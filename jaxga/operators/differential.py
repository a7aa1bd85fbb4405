"""Differential variation with rates that adapt (SHADE: Tanabe and Fukunaga, 2013)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxga._core.component import probability
from jaxga._kernels import random
from jaxga._kernels.arrays import materialize, positions, take, write
from jaxga.operators.base import Context, Variation

_REMEMBERED = 6  # SHADE's H
# Differences between equal levels are 0, so discrete genes need another source of change.
_DISCRETE_RESET = 0.1


class Rates(NamedTuple):
    """SHADE's memory. F scales a step, and CR is the share of genes that take it.

    Attributes:
        steps: M_F, means of the values of F that lately succeeded.
        mixes: M_CR, likewise for CR.
        updates: How often those were written; the next entry to write follows from it.
        tried_steps: The F of each trial that awaits its value.
        tried_mixes: Its CR.
    """

    steps: Array
    mixes: Array
    updates: Array
    tried_steps: Array
    tried_mixes: Array


class Differential(Variation):
    """SHADE's variation: `x + F (x_pbest - x + x_r1 - x_r2)`, in a random share CR of the genes.

    `x_pbest` is one of the best members, and `x_r1` and `x_r2` are any two. F and CR are drawn
    around values that lately gave improvements, so it learns whether the genes can be solved apart.
    """

    greed: float = probability(0.15, "SHADE's p: the share of the members that count as best.")

    def init(self, key: Array, context: Context) -> Rates:
        half, untried = jnp.full(_REMEMBERED, 0.5), jnp.zeros(context.population.size)
        return Rates(half, jnp.linspace(0.1, 0.9, _REMEMBERED), jnp.int32(0), untried, untried)

    def ask(self, key: Array, rates: Rates, context: Context) -> tuple[Array, Rates]:
        members, space = context.population, context.space
        size, shape = members.size, members.genes.shape
        entry_key, f_key, cr_key, pbest_key, r1_key, r2_key, *gene_keys = random.split(key, 9)
        taking_key, surely_key, reset_key = gene_keys
        entry = random.integers(entry_key, (size,), _REMEMBERED)
        # F is drawn from the part of a Cauchy distribution that is above 0.
        centre = take(rates.steps, entry)
        lowest = jnp.arctan(-centre / 0.1)
        f = centre + 0.1 * jnp.tan(lowest + random.uniform(f_key, (size,)) * (jnp.pi / 2 - lowest))
        cr = jnp.clip(take(rates.mixes, entry) + 0.1 * random.normal(cr_key, (size,)), 0, 1)

        elite = jnp.maximum(jnp.round(self.greed * size), min(2, size))
        pbest = take(members.best_first(), random.integers(pbest_key, (size,), elite))
        r1 = (positions(size) + 1 + random.integers(r1_key, (size,), size - 1)) % size
        r2 = (r1 + 1 + random.integers(r2_key, (size,), size - 1)) % size
        is_taken = random.bernoulli(taking_key, cr[:, None], shape)
        is_taken |= positions(shape[1])[None] == random.integers(surely_key, (size, 1), shape[1])
        f, pbest, r1, r2, is_taken = materialize((jnp.minimum(f, 1), pbest, r1, r2, is_taken))

        genes = members.genes
        pull = take(genes, pbest) - genes + take(genes, r1) - take(genes, r2)
        moved = genes + f[:, None] * pull
        # A gene that leaves its range goes halfway to the bound instead.
        moved = jnp.where(moved < 0, genes / 2, jnp.where(moved > 1, (1 + genes) / 2, moved))
        trials = jnp.where(is_taken, moved, genes)
        if space.discrete.any():
            draws = random.uniform(reset_key, shape) * (space.size / _DISCRETE_RESET)
            trials = jnp.where(space.discrete[None] & (draws < 1), draws, trials)
        return trials.astype(genes.dtype), rates._replace(tried_steps=f, tried_mixes=cr)

    def tell(self, rates: Rates, has_improved: Array) -> Rates:
        successes, entry = has_improved.sum(), rates.updates % _REMEMBERED
        steps = jnp.where(has_improved, rates.tried_steps, 0)
        f = jnp.sum(steps**2) / jnp.sum(steps)  # Lehmer's mean resists the drift to small steps
        cr = jnp.sum(jnp.where(has_improved, rates.tried_mixes, 0)) / successes
        # Few successes say little, so they move the remembered value only part of the way.
        trust = jnp.minimum(successes / 4, 1)

        def learned(means: Array, value: Array) -> Array:
            return jnp.where(
                successes > 0,
                write(means, entry, means[entry] + trust * (value - means[entry])),
                means,
            )

        return rates._replace(
            steps=learned(rates.steps, f),
            mixes=learned(rates.mixes, cr),
            updates=rates.updates + (successes > 0),
        )
