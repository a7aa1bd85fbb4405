"""Simulated annealing (Kirkpatrick, Gelatt and Vecchi, 1983), with many neighbours at each step.

The temperature is steered by the share of uphill moves that it lets pass, as Lam and Delosme (1988)
proposed, so the objective's units do not matter. Constraints enter as an augmented Lagrangian.
"""

from dataclasses import KW_ONLY
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxga._core.component import count, number, option
from jaxga._core.population import Population
from jaxga._kernels import random
from jaxga._kernels.arrays import lowest, positions, read, select_rows
from jaxga.algorithms.base import Algorithm, Offspring, require_real_values
from jaxga.operators.arrangements import discrete_kinds, neighbours, typical_kinds
from jaxga.operators.base import Context
from jaxga.operators.random_search import supplant_best
from jaxga.problem.joint_genes import Permutation
from jaxga.problem.space import Space

# The share of the run after which the walker returns to the best point and only descends.
_QUENCH = 0.95
# A run that goes on past its schedule, under a time limit, is heated again this often.
_CYCLE = 10_000


class Penalty(NamedTuple):
    """Attributes:
    excess: Each constraint at the walker.
    multipliers: The price of each.
    reach: The mean square of what one move changes in each.
    firmness: The weight of the squared excesses, in temperatures for one move's worth.
    """

    excess: Array
    multipliers: Array
    reach: Array
    firmness: Array


class Memory(NamedTuple):
    """Attributes:
    temperature: 0 until the first uphill move has shown the scale.
    usefulness: How much each kind of move has lately brought.
    kinds: That of each neighbour that awaits its value.
    is_quenched: The walker has returned to the best point.
    """

    temperature: Array
    usefulness: Array
    kinds: Array
    is_quenched: Array
    penalty: Penalty | None


class Annealing(Algorithm[Memory]):
    """Simulated annealing for one objective: the default for orderings, subsets and many switches.

    In each generation one walker tries `population` small moves and takes one of them, at first
    often uphill and at the end never. It learns which kinds of move pay. The first member keeps
    the best point, the second is the walker, and the rest are its latest neighbours.

    Example:
        >>> Annealing(32, heat=0.5).heat
        0.5
    """

    population: int = count(48, "Neighbours in each generation, in all regions together.", low=2)
    _: KW_ONLY
    heat: float = number(0.2, "Uphill moves that are open at first, for each discrete gene.")
    cooling: float = number(15.0, "The factor by which they dwindle over the run.", low=1)
    keeps_sums: bool = option(
        False, "Also try moves that keep the sums of a table's rows and columns."
    )

    weighs_constraints = True

    @property
    def keeps_arrangements(self) -> bool:
        return self.projection is None

    def usual_length(self, space: Space) -> int:
        wanted = 8 * _moves_per_gene(space) * space.discrete.sum()
        affordable = min(max(2_000_000 // space.size, 4000), 16_000)
        return int(min(max(wanted, 200), affordable))

    def check(self, space: Space, objectives: int | None) -> None:
        super().check(space, objectives)
        require_real_values(self, objectives)
        if not space.discrete.any():
            raise ValueError("Annealing needs a discrete gene; for real genes use the default")

    def init(self, key: Array, context: Context) -> tuple[Population, Memory]:
        members = context.population
        members = members.take(members.best_first()[jnp.maximum(positions(members.size) - 1, 0)])
        penalty = None
        if context.excess is not None:
            blank = jnp.zeros(context.excess.shape[1])
            penalty = Penalty(blank + jnp.nan, blank, blank, jnp.float64(1))
        usefulness = jnp.full(len(discrete_kinds(context.space, self.keeps_sums)), 0.01)
        kinds = jnp.zeros(members.size, jnp.int32)
        return members, Memory(jnp.float64(0), usefulness, kinds, jnp.bool_(False), penalty)

    def ask(
        self, key: Array, memory: Memory, context: Context, stage: int
    ) -> tuple[Offspring, Memory]:
        kind_key, move_key = random.split(key)
        size, shares = context.population.size, memory.usefulness + 1e-12
        ends = jnp.cumsum(0.8 * shares / shares.sum() + 0.2 / len(shares))
        draws = random.uniform(kind_key, (size, 1))
        kinds = jnp.sum(draws > ends[None, :-1], axis=1, dtype=jnp.int32)
        genes = neighbours(
            move_key, context.population.genes[1], kinds, context.space, self.keeps_sums
        )
        walker = context.population.take(jnp.ones(size, jnp.int32))
        return Offspring(genes, walker), memory._replace(kinds=kinds)

    def tell(
        self, key: Array, memory: Memory, offspring: Population, context: Context, stage: int
    ) -> tuple[Population, Memory]:
        keeper, walker = context.population.part(0, 1), context.population.part(1, 2)
        keeper = supplant_best(keeper, offspring, 0)
        progress = jnp.where(
            context.progress < 1, context.progress, context.generation / _CYCLE % 1
        )
        temperature, penalty, is_late = memory.temperature, memory.penalty, progress >= _QUENCH

        # The walker takes the move whose rise in energy is least, after a random allowance.
        rises = offspring.objectives[:, 0] - walker.objectives[0, 0]
        if penalty is not None and context.excess is not None:
            rises += _penalties(penalty, context.excess, temperature)
        rises = jnp.where(offspring.valid & ~jnp.isnan(rises), rises, jnp.inf)
        is_discrete = jnp.asarray(discrete_kinds(context.space, self.keeps_sums))[memory.kinds]
        allowed = jnp.where(is_discrete & ~is_late, temperature, 0)
        scores = rises + allowed * jnp.log(random.uniform(key, rises.shape) + 1e-300)
        is_moved = jnp.any(offspring.genes != walker.genes, axis=1)
        # Real genes can always gain a little, so they move only when no discrete gene does.
        is_open = is_moved & ((scores <= 0) | ~walker.valid[0])
        is_open &= is_discrete | ~jnp.any(is_open & is_discrete & (rises != 0))
        choice = lowest(jnp.where(is_open, jnp.minimum(scores, 1e300), jnp.inf))
        walker = select_rows(is_open.any(), offspring.take(choice[None]), walker)

        # The temperature follows the share of uphill moves that should pass by now.
        is_typical = jnp.asarray(typical_kinds(context.space, self.keeps_sums))[memory.kinds]
        is_uphill = is_typical & (rises > 0) & (rises < jnp.inf)
        passing = jnp.where(rises > 0, jnp.exp(-rises / (temperature + 1e-300)), 1)
        uphill = jnp.maximum(is_uphill.sum(), 1)
        wanted = jnp.minimum(self.heat / _moves_per_gene(context.space), 0.2)
        wanted *= self.cooling**-progress
        surplus = jnp.sum(jnp.where(is_uphill, passing, 0)) / uphill / wanted - is_uphill.any()
        first = 0.1 * jnp.sum(jnp.where(is_uphill, rises, 0)) / uphill
        steered = temperature * jnp.exp(-0.02 * jnp.minimum(surplus, 10))
        temperature = jnp.where(temperature > 0, jnp.minimum(steered, 1e200), first)

        # A kind of move is useful if it passes and makes a difference.
        worth = passing * jnp.minimum(jnp.abs(rises) / (temperature + 1e-300), 1)
        is_kind = memory.kinds[None] == positions(len(memory.usefulness))[:, None]
        news = jnp.sum(jnp.where(is_kind, worth - memory.usefulness[:, None], 0), axis=1)
        usefulness = memory.usefulness + news / (40 * offspring.size)

        returns = is_late & ~memory.is_quenched
        if penalty is not None and context.excess is not None:
            here = jnp.where(is_open.any(), read(context.excess, choice), penalty.excess)
            penalty = _repriced(penalty, here, context.excess, temperature, offspring.feasible)
            penalty = penalty._replace(excess=jnp.where(returns, jnp.nan, here))
        members = keeper.join(select_rows(returns, keeper, walker)).join(offspring.part(2))
        return members, Memory(temperature, usefulness, memory.kinds, is_late, penalty)


def _moves_per_gene(space: Space) -> float:
    """Roughly how many different moves there are for each discrete gene."""
    moves = 4 * int(space.discrete.sum())
    for slot in space.arrangements:
        items = slot.shape[0]
        moves += items**2 if slot.gene is Permutation else slot.quota * (items - slot.quota)
    return moves / int(space.discrete.sum())


def _stiffness(penalty: Penalty, temperature: Array) -> Array:
    return (
        penalty.firmness * (temperature + 1e-100) / jnp.where(penalty.reach > 0, penalty.reach, 1)
    )


def _penalties(penalty: Penalty, excess: Array, temperature: Array) -> Array:
    """How much each row's penalty exceeds the walker's, or else the greatest among them."""
    stiffness = _stiffness(penalty, temperature)

    def total(excess: Array) -> Array:
        force = jnp.maximum(penalty.multipliers + stiffness * excess, 0)
        return jnp.sum(force**2 / (2 * stiffness), axis=-1)

    theirs, own = total(excess), total(penalty.excess)
    return theirs - jnp.where(jnp.isnan(own), jnp.nanmax(theirs), own)


def _repriced(
    penalty: Penalty, here: Array, excess: Array, temperature: Array, is_feasible: Array
) -> Penalty:
    """Prices rise while a constraint is broken, and the squares weigh more while all rows are."""
    squares = jnp.nan_to_num(jnp.nanmean((excess - penalty.excess) ** 2, axis=0), posinf=0)
    reach = jnp.where(penalty.reach > 0, 0.95 * penalty.reach + 0.05 * squares, squares)
    pace = 0.05 * jnp.clip(jnp.nan_to_num(here), -3 * jnp.sqrt(reach), 3 * jnp.sqrt(reach))
    penalty = penalty._replace(reach=reach)
    return penalty._replace(
        multipliers=jnp.maximum(penalty.multipliers + _stiffness(penalty, temperature) * pace, 0),
        firmness=jnp.clip(penalty.firmness * jnp.where(is_feasible.any(), 0.98, 1.02), 1, 100),
    )
