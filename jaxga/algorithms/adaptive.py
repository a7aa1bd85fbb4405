"""The default for one objective: SHADE and CMA-ES side by side, as they fail on different problems.

SHADE is the differential evolution of Tanabe and Fukunaga (2013), and CMA-ES the evolution strategy
of Hansen (2016). The restarts take turns between large and small samples, as in BIPOP-CMA-ES.
"""

from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._core.component import count, number, probability
from jaxga._core.population import Population
from jaxga._kernels import random
from jaxga._kernels.arrays import largest_size
from jaxga.algorithms.base import Algorithm, Offspring, require_real_values
from jaxga.operators.base import Context, Variation, apply, part
from jaxga.operators.covariance import Cloud, Covariance, anywhere, scaled
from jaxga.operators.differential import Differential, Rates
from jaxga.operators.hopping import Hopping
from jaxga.operators.random_search import distances_from_best, supplant_best
from jaxga.problem.space import Space

# Trials for each member and gene without a better leader, after which the members are redrawn.
_PATIENCE = 10
# In a larger population, one member is asked first whether all may have collapsed.
_FEW_ENTRIES = 300


class Memory(NamedTuple):
    """What `Adaptive` carries between generations. The names are those in saved files.

    Attributes:
        rates: SHADE's memory.
        cloud: The distribution of CMA-ES.
        restarts: How often the cloud has begun again.
        is_finishing: The cloud has moved to the best point for the end of the run.
        cursor: The next member to get a trial.
        stale: Trials since the population's leader last improved.
        is_renewing: The population is drawn anew in this generation.
    """

    rates: Rates
    cloud: Cloud
    restarts: Array
    is_finishing: Array
    cursor: Array
    stale: Array
    is_renewing: Array


class Adaptive(Algorithm[Memory]):
    """Differential evolution (SHADE) beside an evolution strategy (CMA-ES), for one objective.

    SHADE's population copes with many minima, discrete genes and constraints. The cloud of CMA-ES
    samples follows narrow valleys. Each restarts when it is spent, the cloud with more samples. The
    first member keeps the best point of both, and near the end the cloud moves there to finish it.

    Example:
        >>> Adaptive(50, covariance=Covariance(spread=0.05)).covariance.spread
        0.05
    """

    population: int = count(30, "Individuals in all regions together.", low=2)
    _: KW_ONLY
    differential: Differential = part(Differential(), "Varies the population.", Differential)
    covariance: Covariance = part(Covariance(), "Shapes the cloud.", Covariance)
    early_share: float = probability(
        1.0, "Share of the members that get a trial in each generation of the cloud's first run."
    )
    finish: float = probability(
        0.9, "Share of the run after which the cloud moves to the best point."
    )

    late_share: float = probability(1.0, "The same share, once the cloud has restarted.")
    first_growth: float = number(
        1.0, "The first cloud has this many times the usual samples.", low=1
    )
    restart_spread: float = probability(1.0, "A restart's spread, as a share of the first cloud's.")

    usual_stall = 300
    weighs_constraints = True
    favours_first_answer = True

    @property
    def has_spare_rows(self) -> bool:
        return True

    def usual_length(self, space: Space) -> int | None:
        """Hops go one after another, so they need generations for each bit that is to be chosen."""
        if not isinstance(self.descent, Hopping):
            return super().usual_length(space)
        return int(np.clip(150 * np.log2(space.width[space.discrete]).sum(), 500, 4000))

    def check(self, space: Space, objectives: int | None) -> None:
        super().check(space, objectives)
        require_real_values(self, objectives)

    def init(self, key: Array, context: Context) -> tuple[Population, Memory]:
        members = context.population.take(context.population.best_first())
        rates = self.differential.init(key, context._replace(population=members.part(1)))
        zero, no = jnp.int32(0), jnp.bool_(False)
        spread, is_bunched = jnp.asarray(self.covariance.spread), no
        if self.around_start:  # the probes that did best show the scale that works
            distances = distances_from_best(members, context.space)
            spread = jnp.clip(jnp.median(distances[:8]), 1e-9, spread)
            is_bunched = jnp.median(distances) < 0.01
        fewest = self.covariance.fewest_samples(context.space.size)
        samples = jnp.asarray(self.first_growth * fewest).astype(jnp.int32)
        cloud = self._cloud(members.genes[0], spread, samples, context.space)
        return members, Memory(rates, cloud, zero, no, zero, zero, is_bunched)

    def ask(
        self, key: Array, memory: Memory, context: Context, stage: int
    ) -> tuple[Offspring, Memory]:
        trial_key, fresh_key, cloud_key, restart_key = random.split(key, 4)
        keeper, members = context.population.part(0, 1), context.population.part(1)
        rows = jnp.arange(members.size, dtype=jnp.int32)

        # SHADE makes a trial for each member whose turn it is.
        among_members = context._replace(population=members)
        trials, rates = _run(
            self.differential, "ask", trial_key, memory.rates, context=among_members
        )
        share = jnp.where(memory.restarts > 0, self.late_share, self.early_share)
        quota = jnp.ceil(share * members.size).astype(jnp.int32)
        has_turn = rows - memory.cursor + jnp.where(rows < memory.cursor, members.size, 0) < quota
        trials = jnp.where(has_turn[:, None], trials, members.genes)
        trials = lax.cond(
            memory.is_renewing,
            lambda: context.space.drawn(random.uniform(fresh_key, trials.shape, trials.dtype)),
            lambda: trials,
        )

        # CMA-ES draws its samples. Spare rows copy the keeper, so they are not evaluated.
        memory = self._restarted(restart_key, memory, context)
        samples, cloud = _run(self.covariance, "ask", cloud_key, memory.cloud, context=context)
        copies = keeper.take(jnp.zeros(len(samples), jnp.int32))
        is_meant = jnp.arange(len(samples), dtype=jnp.int32) < cloud.samples
        samples = jnp.where(is_meant[:, None], samples.astype(trials.dtype), copies.genes)

        memory = memory._replace(
            rates=rates,
            cloud=cloud,
            cursor=lax.rem(memory.cursor + quota, jnp.int32(members.size)),
            stale=memory.stale + quota,
        )
        return Offspring(jnp.concatenate([trials, samples]), members.join(copies)), memory

    def tell(
        self, key: Array, memory: Memory, offspring: Population, context: Context, stage: int
    ) -> tuple[Population, Memory]:
        keeper, members = context.population.part(0, 1), context.population.part(1)
        trials, samples = offspring.part(0, members.size), offspring.part(members.size)
        keeper = supplant_best(keeper, offspring, 0)

        # CMA-ES moves and reshapes its cloud.
        record = jnp.where(keeper.feasible[0], keeper.objectives[0, 0], jnp.inf)
        if self.descent:  # its early lead says little about where the first cloud will end
            record = jnp.where(memory.restarts > 0, record, jnp.inf)
        if context.excess is not None:
            context = context._replace(excess=context.excess[members.size :])
        cloud = _run(self.covariance, "tell", memory.cloud, samples, record, context=context)

        # In SHADE a trial replaces its member unless it is worse, so that plateaus can be crossed.
        following = members.where(members.beats(trials) & ~memory.is_renewing, trials)
        rates = self.differential.tell(memory.rates, trials.beats(members) & ~memory.is_renewing)

        # A population that has collapsed or stopped improving is drawn anew.
        leader = members.take(members.best()[None])
        stale = jnp.where(trials.beats(leader).any() | memory.is_renewing, 0, memory.stale)
        patience = _PATIENCE * members.size * max(context.space.size, 5)
        is_renewing = _has_collapsed(following, context.space) | (stale > patience)
        memory = memory._replace(rates=rates, cloud=cloud, stale=stale, is_renewing=is_renewing)
        return keeper.join(following), memory

    def _restarted(self, key: Array, memory: Memory, context: Context) -> Memory:
        """Restarts take turns: anywhere with more samples, then near the best with the fewest."""
        population, cloud, space = context.population, memory.cloud, context.space
        fewest = self.covariance.fewest_samples(context.space.size)
        is_behind = population.objectives[0, 0] != cloud.cost
        begins_finish = (context.progress >= self.finish) & ~memory.is_finishing

        def restart() -> Cloud:
            place_key, spread_key = random.split(key)
            is_local = begins_finish | (memory.restarts % 2 == 1)
            near = jnp.where(begins_finish, 0.01, 0.01 ** random.uniform(spread_key))
            return self._cloud(
                jnp.where(is_local, population.genes[0], anywhere(place_key, space)),
                self.covariance.spread * jnp.where(is_local, near, self.restart_spread),
                jnp.where(is_local, fewest, fewest << jnp.minimum(memory.restarts // 2 + 2, 10)),
                space,
            )

        is_due = cloud.is_spent | (begins_finish & is_behind)
        return memory._replace(
            cloud=lax.cond(is_due, restart, lambda: cloud),
            restarts=memory.restarts + is_due,
            is_finishing=memory.is_finishing | begins_finish,
        )

    def _cloud(self, centre: Array, spread: Array, samples: Array | int, space: Space) -> Cloud:
        cloud = self.covariance.init(centre, spread, samples)
        return scaled(cloud, centre, space, is_local=self.around_start)


def _run(operator: Variation, method: str, *arguments: Any, context: Context) -> Any:
    """Call a method of an operator as a stage that `profile` can time."""
    stage = "differential" if isinstance(operator, Differential) else "covariance"
    return apply(stage, getattr(type(operator), method), operator, *arguments, context=context)


def _has_collapsed(members: Population, space: Space) -> Array:
    reals = members.genes[:, ~space.discrete] if space.discrete.any() else members.genes
    if not reals.size:
        return jnp.bool_(False)

    def are_alike(rows: Array) -> Array:
        return largest_size(rows - reals[:1]) < 1e-12

    if reals.size <= _FEW_ENTRIES:
        return are_alike(reals)
    return lax.cond(are_alike(reals[-1:]), lambda: are_alike(reals), lambda: jnp.bool_(False))
