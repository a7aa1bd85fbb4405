"""GOSET's mutations. They are rare, so only the sites that are hit are ever drawn."""

import jax.numpy as jnp
from jax import Array

from jaxga import random
from jaxga.component import fields, number, option, probability
from jaxga.kernels import scatter, take
from jaxga.operators.base import Context, Mutation, invoke, part
from jaxga.operators.sites import change_genes, change_one_gene, visit_sites
from jaxga.space import Space

_GENE_RATE = "Probability that a gene mutates."
_RELATIVE = "Scale the step by the gene's own position in its range."


def rare_block(genes: Array) -> int:
    """Sites to draw at once, enough for a rate of about half a percent."""
    return max(8, genes.size // 200)


class UniformMutation(Mutation):
    """Redraw a gene anywhere in its range; GOSET calls this total mutation."""

    rate: float | None = probability(
        None, f"{_GENE_RATE} If None, one gene of each individual does."
    )

    def __call__(self, key: Array, genes: Array) -> Array:
        def redraw(key: Array, old: Array, columns: Array) -> Array:
            return random.uniform(key, old.shape, old.dtype)

        if self.rate is None:
            return change_one_gene(key, genes, redraw)
        return change_genes(key, genes, self.rate, rare_block(genes), redraw)


class IntegerMutation(Mutation):
    """Redraw an integer or choice gene, with every level equally likely."""

    rate: float = probability(0.008, _GENE_RATE)

    def __call__(self, key: Array, genes: Array, context: Context) -> Array:
        discrete = context.space.discrete
        if not discrete.any():
            return genes
        return jnp.where(discrete[None], UniformMutation(self.rate)(key, genes), genes)


class GaussianMutation(Mutation):
    """Add a normal step to a real gene; GOSET calls this partial mutation."""

    rate: float = probability(0.002, _GENE_RATE)
    spread: float = number(0.1, "Standard deviation of the step, as a share of the range.")
    relative: bool = option(False, _RELATIVE)

    def __call__(self, key: Array, genes: Array, context: Context) -> Array:
        def nudge(key: Array, old: Array, columns: Array) -> Array:
            step = self.spread * random.normal(key, old.shape)
            if context.space.discrete.any():
                step = jnp.where(take(context.space.discrete, columns), 0, step)
            return old + step * (old if self.relative else 1)

        return change_genes(key, genes, self.rate, rare_block(genes), nudge)


class VectorMutation(Mutation):
    """Move all real genes of an individual a normal distance in a random direction."""

    rate: float = probability(0.002, "Probability that an individual mutates.")
    spread: float = number(0.1, "Standard deviation of the distance, in the unit cube.")
    relative: bool = option(False, _RELATIVE)

    def __call__(self, key: Array, genes: Array, context: Context) -> Array:
        def move(key: Array, rows: Array, genes: Array) -> Array:
            moved = vector_step(key, take(genes, rows), self.spread, self.relative, context.space)
            return scatter(genes, rows, moved)

        return visit_sites(key, len(genes), self.rate, max(2, len(genes) // 100), move, genes)


def vector_step(
    key: Array, genes: Array, spread: Array | float, relative: Array | bool, space: Space
) -> Array:
    draws = random.normal(key, (len(genes), space.size + 1), genes.dtype)
    is_movable = ~space.discrete & (space.width > 0)
    direction = jnp.where(is_movable[None], draws[:, 1:], 0)
    length = jnp.sqrt(jnp.sum(direction**2, axis=1, keepdims=True))
    step = direction * (spread * draws[:, :1] / jnp.where(length > 0, length, 1))
    return (genes + step * jnp.where(relative, genes, 1)).astype(genes.dtype)


def _step(default: Mutation, help: str) -> Mutation:
    return part(default, help, Mutation, optional=True)


class GosetMutation(Mutation):
    """GOSET's six mutations, one after another."""

    total: Mutation | None = _step(UniformMutation(0.001), "Redraws a gene.")
    relative: Mutation | None = _step(GaussianMutation(0.002, 0.3, True), "Scales a gene.")
    absolute: Mutation | None = _step(GaussianMutation(0.002, 0.1), "Shifts a gene.")
    relative_vector: Mutation | None = _step(VectorMutation(0.002, 0.3, True), "Scales all genes.")
    absolute_vector: Mutation | None = _step(VectorMutation(0.002, 0.1), "Shifts all genes.")
    integer: Mutation | None = _step(IntegerMutation(0.008), "Redraws an integer gene.")

    def __call__(self, key: Array, genes: Array, context: Context) -> Array:
        for index, field in enumerate(fields(self)):
            if (step := getattr(self, field.name)) is not None:
                genes = invoke(step, random.fold_in(key, index), genes, context=context)
        return genes
