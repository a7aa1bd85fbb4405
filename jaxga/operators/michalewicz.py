"""The real-valued operators of Michalewicz (1994) that GAOT uses, where no other covers them.

Its arithmetic crossover is `Blend(alpha=0, vector=True)`, its simple crossover `SinglePoint`, and
its uniform mutation `UniformMutation`.
"""

import jax.numpy as jnp
from jax import Array

from jaxga import random
from jaxga.component import count, number, option
from jaxga.kernels import take
from jaxga.operators.base import Context, Crossover, Mutation
from jaxga.operators.fitness import fitness_of
from jaxga.operators.sites import change_one_gene


class Heuristic(Crossover):
    """Extrapolate from the worse parent through the better one: `X + r (X - Y)`.

    The result replaces the worse parent. If every try leaves the bounds, both parents stay.
    """

    retries: int = count(3, "Values of r to try.")

    def __call__(
        self, key: Array, first: Array, second: Array, context: Context
    ) -> tuple[Array, Array]:
        fitness = take(fitness_of(context.population, context.focus or 0), context.parents)
        is_first_better = jnp.greater_equal(*jnp.split(fitness[:, None], 2))
        better = jnp.where(is_first_better, first, second)
        worse = jnp.where(is_first_better, second, first)
        direction = jnp.where(context.space.is_kind("choice")[None], 0, better - worse)
        child = worse
        for reach in random.uniform(key, (self.retries, len(first), 1), first.dtype):
            tried = better + reach * direction
            child = jnp.where(jnp.all((tried >= 0) & (tried <= 1), 1, keepdims=True), tried, child)
        return jnp.where(is_first_better, first, child), jnp.where(is_first_better, child, second)


class BoundaryMutation(Mutation):
    """Set one gene of each individual to one of its bounds."""

    def __call__(self, key: Array, genes: Array) -> Array:
        def to_bound(key: Array, old: Array, columns: Array) -> Array:
            return random.bernoulli(key, 0.5, old.shape).astype(old.dtype)

        return change_one_gene(key, genes, to_bound)


class NonUniformMutation(Mutation):
    """Move a gene the share `(r (1 - G / G_max))^shape` of the way to one of its bounds.

    `G / G_max` is the share of the generations, or of the evaluations, already spent.
    """

    shape: float = number(3.0, "Larger makes the steps smaller, and shrink sooner.")
    multi: bool = option(False, "Move every gene, not just one.")
    horizon: float | None = number(None, "A fixed G_max, whatever the stopping rules.", low=1)

    def __call__(self, key: Array, genes: Array, context: Context) -> Array:
        spent = (
            context.progress if self.horizon is None else (context.generation - 1) / self.horizon
        )

        def move(key: Array, old: Array, columns: Array | None = None) -> Array:
            size, side = random.halves(random.bits(key, old.shape))
            reach = random.open_unit(size) * jnp.maximum(1 - spent, 0).astype(jnp.float32)
            return old + (random.below(side, 0.5) - old) * reach ** jnp.asarray(
                self.shape, jnp.float32
            )

        return move(key, genes) if self.multi else change_one_gene(key, genes, move)
