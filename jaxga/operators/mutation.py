"""Polynomial mutation."""

import jax.numpy as jnp
from jax import Array

from jaxga import random
from jaxga.component import number, probability
from jaxga.kernels import take
from jaxga.operators.base import Context, Mutation
from jaxga.operators.sites import change_genes, one_each_block
from jaxga.powers import power
from jaxga.space import Space


class PolynomialMutation(Mutation):
    """Polynomial mutation (Deb and Goyal, 1996): a gene moves by δ times its range.

    `δ = (2u)^(1/(η+1)) - 1` for u < 0.5 and `1 - (2 - 2u)^(1/(η+1))` otherwise. An integer moves
    by at least one level, and a choice takes another option at random.
    """

    eta: float = number(20.0, "Distribution index; larger makes smaller steps.")
    rate: float | None = probability(
        None, "Probability that a gene mutates; by default one over the number of free genes."
    )
    individual_rate: float | None = probability(
        None, "Probability that an individual takes part at all; by default every one does."
    )

    def __call__(self, key: Array, genes: Array, context: Context) -> Array:
        space = context.space
        gate_key, site_key = random.split(key)
        # With one free gene, a rate of 1 would leave crossover no child untouched.
        rate = (
            1 / jnp.maximum(jnp.sum(space.high > space.low), 2) if self.rate is None else self.rate
        )

        def change(key: Array, old: Array, columns: Array) -> Array:
            size, spare = random.halves(random.bits(key, old.shape))
            step = polynomial_step(random.open_unit(size), self.eta).astype(old.dtype)
            return _discrete_aware(space, old, step, columns, random.open_unit(spare))

        mutated = change_genes(site_key, genes, rate, one_each_block(genes), change)
        if self.individual_rate is None:
            return mutated
        takes_part = random.bernoulli(gate_key, self.individual_rate, (len(genes), 1))
        return jnp.where(takes_part, mutated, genes)


def polynomial_step(draw: Array, eta: float) -> Array:
    """δ for a uniform draw."""
    is_down = draw < 0.5
    size = 1 - power(2 * jnp.where(is_down, draw, 1 - draw), 1 / (eta + 1))
    return jnp.where(is_down, -size, size)


def _discrete_aware(space: Space, old: Array, step: Array, columns: Array, draw: Array) -> Array:
    if not space.discrete.any():
        return old + step
    levels = jnp.maximum(take(space.width, columns), 1)
    whole_step = jnp.copysign(jnp.maximum(jnp.abs(step), 1 / levels), step)
    new = old + jnp.where(take(space.discrete, columns), whole_step, step)
    other_option = (old + (1 + jnp.floor(draw * (levels - 1))) / levels) % 1
    return jnp.where(take(space.is_kind("choice"), columns), other_option, new)
