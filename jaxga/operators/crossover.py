"""Crossovers of real genes. Children move along the line through their parents' values."""

import jax.numpy as jnp
from jax import Array

from jaxga import random
from jaxga.component import number, option, probability
from jaxga.kernels import materialize
from jaxga.operators.base import Context, Crossover
from jaxga.space import Space

_RATE = "Probability that a pair is crossed rather than copied."
_VECTOR = "Use one draw for a whole chromosome instead of one for each gene."


class SBX(Crossover):
    """Simulated binary crossover (Deb and Agrawal, 1995).

    The children lie `β` times as far apart as the parents, about the same mean, where
    `β = (2u)^(1/(η+1))` for u <= 0.5 and `(2 - 2u)^(-1/(η+1))` otherwise. The textbook form, which
    crosses every gene and never exchanges, is `SBX(gene_rate=1, exchange=0)`.
    """

    eta: float = number(15.0, "Distribution index; larger keeps children nearer their parents.")
    rate: float = probability(0.9, _RATE)
    gene_rate: float = probability(0.5, "Probability that a gene of a crossed pair takes part.")
    exchange: float = probability(0.5, "Probability that the children swap a crossed gene.")
    vector: bool = option(False, _VECTOR)

    def __call__(
        self, key: Array, first: Array, second: Array, context: Context
    ) -> tuple[Array, Array]:
        pair_key, gene_key = random.split(key)
        draws = len(first) * _draws_per_pair(context.space, self.vector)
        spread, coin = random.halves(random.bits(gene_key, (draws,)))
        step = (1 - sbx_spread(random.open_unit(spread), self.eta)) / 2
        # One coin serves both choices: the exchanged genes are a subset of the crossed ones.
        step = jnp.where(random.below(coin, self.gene_rate * self.exchange), 1 - step, step)
        step = jnp.where(random.below(coin, self.gene_rate), step, 0)
        return _move(pair_key, self.rate, first, second, step, context.space)


def sbx_spread(draw: Array, eta: float) -> Array:
    """β for a uniform draw, at the draw's precision."""
    exponent = jnp.asarray(1 / (eta + 1), draw.dtype)
    is_inside = draw <= 0.5
    logarithm = jnp.log(2 * jnp.where(is_inside, draw, 1 - draw))
    return jnp.exp(logarithm * jnp.where(is_inside, exponent, -exponent))


class Blend(Crossover):
    """Blend crossover: children uniform on the parents' interval widened by `alpha` each side.

    The two children mirror each other about the parents' mean.
    """

    alpha: float = number(0.5, "How far beyond each parent a child may lie, in parent distances.")
    rate: float = probability(0.9, _RATE)
    vector: bool = option(False, _VECTOR)

    def __call__(
        self, key: Array, first: Array, second: Array, context: Context
    ) -> tuple[Array, Array]:
        pair_key, gene_key = random.split(key)
        draws = len(first) * _draws_per_pair(context.space, self.vector)
        draw = random.uniform(gene_key, (draws,), first.dtype)
        step = draw * (1 + 2 * self.alpha) - self.alpha
        return _move(pair_key, self.rate, first, second, step, context.space)


def toward_each_other(first: Array, second: Array, step: Array) -> tuple[Array, Array]:
    """Move each parent the fraction `step` of the way to the other."""
    shift = step.astype(first.dtype) * (second - first)
    return first + shift, second - shift


def _draws_per_pair(space: Space, vector: bool) -> int:
    return int(space.chromosomes.max()) + 1 if vector else space.size


def _move(
    key: Array, rate: float, first: Array, second: Array, step: Array, space: Space
) -> tuple[Array, Array]:
    # Steps are drawn flat and stored: a short gene axis would leave the vector units idle.
    step, is_crossed = materialize((step, random.bernoulli(key, rate, (len(first), 1))))
    step = step.reshape(len(first), -1)
    if step.shape[1] != space.size:
        step = step[:, space.chromosomes]
    is_choice = space.is_kind("choice")
    if is_choice.any():  # options have no order, so a child takes one parent's
        step = jnp.where(is_choice, step > 0.5, step)
    return toward_each_other(first, second, jnp.where(is_crossed, step, 0))
