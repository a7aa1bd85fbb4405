"""The default for one objective: two kinds of variation that fail on different problems."""

from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxga._core.component import count, probability
from jaxga._core.population import Population, beats
from jaxga._kernels import random
from jaxga._kernels.arrays import positions, select_rows
from jaxga.algorithms.base import Algorithm, Offspring, require_one_objective
from jaxga.operators.base import Context, apply, part
from jaxga.operators.covariance import Cloud, Covariance
from jaxga.operators.differential import Differential, Rates
from jaxga.operators.random_search import supplant_best
from jaxga.problem.space import Space

# Trials for each member and gene without a better leader, after which the members are redrawn.
_PATIENCE = 10


class Memory(NamedTuple):
    rates: Rates
    cloud: Cloud
    restarts: Array
    is_finishing: Array
    cursor: Array  # the next member to get a trial
    stale: Array
    is_renewing: Array


class Adaptive(Algorithm):
    """A population under differential variation, beside a cloud of covariance-guided samples.

    The population copes with many minima, discrete genes and constraints; the cloud with narrow
    valleys. Each restarts when it is spent, the cloud with more samples. The first member keeps the
    best point of both, and near the end of the run the cloud moves there to finish it.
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

    usual_stall = 300

    def check(self, space: Space, objectives: int | None) -> None:
        super().check(space, objectives)
        require_one_objective(self, objectives)
        if self.encoding is not None:
            raise ValueError("Adaptive works on real values and takes no encoding")

    def init(self, key: Array, context: Context) -> tuple[Population, Memory]:
        members = context.population.take(context.population.best_first())
        rates = self.differential.init(key, context._replace(population=members.part(1)))
        cloud = self.covariance.init(
            members.genes[0],
            self.covariance.spread,
            self.covariance.fewest_samples(context.space.size),
        )
        zero, no = jnp.int32(0), jnp.bool_(False)
        return members, Memory(rates, cloud, zero, no, zero, zero, no)

    def ask(
        self, key: Array, memory: Memory, context: Context, stage: int
    ) -> tuple[Offspring, Any]:
        trial_key, fresh_key, cloud_key, restart_key = random.split(key, 4)
        keeper, members = context.population.part(0, 1), context.population.part(1)
        trials, rates = apply(
            "differential",
            type(self.differential).ask,
            self.differential,
            trial_key,
            memory.rates,
            context=context._replace(population=members),
        )
        quota = jnp.where(
            memory.restarts > 0, members.size, jnp.ceil(self.early_share * members.size)
        ).astype(jnp.int32)
        trials = select_rows(
            (positions(members.size) - memory.cursor) % members.size < quota, trials, members.genes
        )
        trials = lax.cond(
            memory.is_renewing,
            lambda: random.uniform(fresh_key, trials.shape, trials.dtype),
            lambda: trials,
        )

        memory = self._restarted(restart_key, memory, context)
        samples, cloud = apply(
            "covariance",
            type(self.covariance).ask,
            self.covariance,
            cloud_key,
            memory.cloud,
            context=context,
        )
        origin = keeper.take(jnp.zeros(len(samples), jnp.int32))
        samples = select_rows(
            positions(len(samples)) < cloud.samples, samples.astype(trials.dtype), origin.genes
        )
        memory = memory._replace(
            rates=rates,
            cloud=cloud,
            cursor=(memory.cursor + quota) % members.size,
            stale=memory.stale + quota,
        )
        return Offspring(jnp.concatenate([trials, samples]), members.join(origin)), memory

    def _restarted(self, key: Array, memory: Memory, context: Context) -> Memory:
        """Restarts take turns: anywhere with more samples, then near the best with the fewest."""
        population, cloud = context.population, memory.cloud
        fewest = self.covariance.fewest_samples(context.space.size)
        is_behind = population.objectives[0, 0] != cloud.cost
        begins_finish = (context.progress >= self.finish) & ~memory.is_finishing

        def restart() -> Cloud:
            place_key, spread_key = random.split(key)
            anywhere = 0.1 + 0.8 * random.uniform(place_key, (context.space.size,))
            is_local = begins_finish | (memory.restarts % 2 == 1)
            near = jnp.where(begins_finish, 0.01, 0.01 ** random.uniform(spread_key))
            return self.covariance.init(
                jnp.where(is_local, population.genes[0], anywhere),
                self.covariance.spread * jnp.where(is_local, near, 1),
                jnp.where(is_local, fewest, fewest << jnp.minimum(memory.restarts // 2 + 2, 10)),
            )

        is_due = cloud.is_spent | (begins_finish & is_behind)
        return memory._replace(
            cloud=lax.cond(is_due, restart, lambda: cloud),
            restarts=memory.restarts + is_due,
            is_finishing=memory.is_finishing | begins_finish,
        )

    def tell(
        self, key: Array, memory: Memory, offspring: Population, context: Context, stage: int
    ) -> tuple[Population, Memory]:
        keeper, members = context.population.part(0, 1), context.population.part(1)
        trials, samples = offspring.part(0, members.size), offspring.part(members.size)
        keeper = supplant_best(keeper, offspring, 0)
        record = jnp.where(keeper.feasible[0], keeper.objectives[0, 0], jnp.inf)
        cloud = apply(
            "covariance",
            type(self.covariance).tell,
            self.covariance,
            memory.cloud,
            samples,
            record,
            context=context,
        )

        # A trial replaces its member unless it is worse, so that plateaus can be crossed.
        following = select_rows(_beats(members, trials) & ~memory.is_renewing, members, trials)
        rates = self.differential.tell(memory.rates, _beats(trials, members) & ~memory.is_renewing)
        has_led = _beats(
            following.take(following.best()[None]), members.take(members.best()[None])
        )[0]
        stale = jnp.where(has_led | memory.is_renewing, 0, memory.stale)
        is_real = ~context.space.discrete[None]
        has_collapsed = (
            jnp.all((jnp.abs(following.genes - following.genes[:1]) < 1e-12) | ~is_real)
            & is_real.any()
        )
        is_renewing = has_collapsed | (
            stale > _PATIENCE * members.size * max(context.space.size, 5)
        )
        return keeper.join(following), memory._replace(
            rates=rates, cloud=cloud, stale=stale, is_renewing=is_renewing
        )


def _beats(first: Population, second: Population) -> Array:
    return beats(first.objectives[:, 0], first.violation, second.objectives[:, 0], second.violation)
