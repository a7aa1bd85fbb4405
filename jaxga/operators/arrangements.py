"""Crossover and mutation for `Permutation` and `Subset` genes, beside any other genes."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxga._core.component import probability
from jaxga._kernels import random
from jaxga._kernels.arrays import positions
from jaxga.operators import rearranging
from jaxga.operators.base import Context, Crossover, Mutation, invoke, part
from jaxga.operators.crossover import SBX
from jaxga.operators.mutation import PolynomialMutation
from jaxga.problem.joint_genes import Permutation
from jaxga.problem.space import Slot, Space, with_part


class OrderCrossover(Crossover):
    """A child keeps a stretch of one parent's ordering, and gets the rest from the other.

    The rest comes in the other's order (Davis, 1985), which suits tours, or in its places, which
    suits assignments. A subset keeps what both parents share, and draws from what only one has.
    """

    rate: float = probability(0.7, "Chance that a pair is crossed.")
    by_place: float = probability(0.5, "Share of the crossings that keep places, not order.")
    others: Crossover = part(SBX(), "Crosses the genes of other kinds.", Crossover)

    def __call__(
        self, key: Array, first: Array, second: Array, context: Context
    ) -> tuple[Array, Array]:
        space = context.space
        other_key, rate_key, *keys = random.split(key, 2 + len(space.arrangements))
        children = [first, second]
        if _has_other_genes(space):
            children = list(invoke(self.others, other_key, first, second, context=context))
        is_crossed = random.bernoulli(rate_key, self.rate, (len(first), 1))
        for slot, slot_key in zip(space.arrangements, keys, strict=True):
            levels = [_levels(parent, slot, space) for parent in (first, second)]
            for index, child_key in enumerate(random.split(slot_key)):
                crossed = self._child(child_key, levels[index], levels[1 - index], slot)
                chosen = jnp.where(is_crossed, crossed, levels[index])
                children[index] = _with_levels(children[index], chosen, slot, space)
        return children[0], children[1]

    def _child(self, key: Array, own: Array, other: Array, slot: Slot) -> Array:
        if slot.gene is not Permutation:
            scores = own + other + random.uniform(key, own.shape) / 2
            return jnp.asarray(slot.gene.arranged(scores, slot))
        cut_key, form_key = random.split(key)
        cuts = random.integers(cut_key, (2, len(own), 1), own.shape[1] + 1)
        place = positions(own.shape[1])[None]
        holds_places = random.bernoulli(form_key, self.by_place, (len(own),))
        return rearranging.order_child(
            own, other, (place < cuts[0]) ^ (place < cuts[1]), holds_places
        )


class Rearrangement(Mutation):
    """Reverses a stretch of an ordering, shifts a few items, or trades their places.

    A subset trades one chosen item for another.
    """

    rate: float = probability(0.8, "Chance that an ordering or a subset is changed.")
    others: Mutation = part(PolynomialMutation(), "Mutates the genes of other kinds.", Mutation)

    def __call__(self, key: Array, genes: Array, context: Context) -> Array:
        space, count = context.space, len(genes)
        other_key, *keys = random.split(key, 1 + len(space.arrangements))
        mutants = genes
        if _has_other_genes(space):
            mutants = invoke(self.others, other_key, genes, context=context)
        for slot, slot_key in zip(space.arrangements, keys, strict=True):
            rate_key, kind_key, move_key = random.split(slot_key, 3)
            levels = _levels(genes, slot, space)
            if slot.gene is Permutation:
                sources = rearranging.reordering(
                    move_key, random.integers(kind_key, (count,), 3), levels.shape[1]
                )
                moved = jnp.take_along_axis(levels, sources, axis=1, mode="clip")
            else:
                moved = rearranging.exchanged(move_key, levels > 0)
            chosen = jnp.where(random.bernoulli(rate_key, self.rate, (count, 1)), moved, levels)
            mutants = _with_levels(mutants, chosen, slot, space)
        return mutants


def suited(algorithm: Any, space: Space) -> Any:
    """A GA whose default crossover and mutation leave orderings and subsets to those above."""
    usual, changes = type(algorithm), dict[str, Any]()
    if space.arrangements and algorithm.encoding is None:
        if algorithm.crossover is usual.crossover:
            changes["crossover"] = OrderCrossover(others=usual.crossover)
        if algorithm.mutation is usual.mutation:
            changes["mutation"] = Rearrangement(others=usual.mutation)
    return algorithm.replace(**changes) if changes else algorithm


def _has_other_genes(space: Space) -> bool:
    return len(space.arrangements) < len(space.slots)


def _levels(genes: Array, slot: Slot, space: Space) -> Array:
    return (genes[:, slot.columns] * space.width[slot.columns]).astype(jnp.int32)


def _with_levels(genes: Array, levels: Array, slot: Slot, space: Space) -> Array:
    return with_part(genes, slot, (levels + 0.5) / space.width[slot.columns])
