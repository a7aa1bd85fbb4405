"""Everything that a run carries from one generation to the next.

The field names are also the array names in saved files; see docs/results.md before renaming.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._core.component import Component
from jaxga._core.population import Population, beats
from jaxga._kernels import random
from jaxga._kernels.arrays import positions, read, running_sum, scatter, select_rows, totals
from jaxga._kernels.ordering import median

UNEVALUATED = -1
_NOT_YET: Any = None


class Best(NamedTuple):
    """The best individual ever evaluated, one row for each objective.

    `values` are the very numbers that the objective was called with.
    """

    values: Array
    objectives: Array
    violation: Array | None

    @classmethod
    def among(cls, population: Population, values: Array) -> "Best":
        columns = (values, population.objectives, population.violation)
        winners = [population.best(j) for j in range(population.objectives.shape[1])]
        return cls(*jax.tree.map(lambda rows: jnp.stack([read(rows, i) for i in winners]), columns))

    @property
    def costs(self) -> Array:
        """Each objective at its own best individual."""
        if len(self.objectives) == 1:
            return self.objectives.reshape(1)
        return jnp.stack([row[j] for j, row in enumerate(self.objectives)])

    def merge(self, new: "Best") -> "Best":
        return select_rows(beats(new.costs, new.violation, self.costs, self.violation), new, self)


class Stall(NamedTuple):
    """Generations since the best last improved, and its costs and violation then."""

    generations: Array
    costs: Array
    violation: Array | None


class State(Component):
    """A run between two evaluations. Before the first, only `key` and the counts are set.

    Attributes:
        key: The run's 64 random bits, from which all its keys are derived.
        generation: Generations completed after the first population.
        nfev: Evaluations so far.
        failures: Those that gave NaN or an infinitely bad value.
        idle: Generations since anything was evaluated.
        next_migration: The generation in which individuals next move between regions.
        counts: The algorithm's own counters.
        population: The present members, one region after another.
        memory: Whatever pytree the algorithm carries.
        best: The best individual ever evaluated.
        stall: How long ago that improved.
        stage: The round of ask and tell that comes next within the generation.
        njev: Evaluations of exact derivatives, if the algorithm uses any.
        discovery: The evaluation that gave the best individual, if that is recorded.
        refiners: The memory of each of the algorithm's refiners, if it has any.
        archive: The points that were on the front when they were found, if they are kept.
    """

    key: Array
    generation: Array
    nfev: Array
    failures: Array
    idle: Array
    next_migration: Array
    counts: dict[str, Array]
    population: Population = _NOT_YET
    memory: Any = _NOT_YET
    best: Best = _NOT_YET
    stall: Stall = _NOT_YET
    stage: int = UNEVALUATED
    njev: Array | None = None
    discovery: Array | None = None
    refiners: dict[str, Any] | None = None
    archive: Any = None

    @property
    def generation_in_making(self) -> Array:
        return self.generation + (self.stage != UNEVALUATED)

    def with_discovery(self, new: Population, changed: Array, best: Best, focus: int) -> "State":
        """Before the counts and the record take in `new`, whose own record is `best`."""
        now = self.nfev + jnp.sum(changed & (positions(new.size) <= new.best(focus)))
        if self.discovery is not None:
            is_better = beats(best.costs, best.violation, self.best.costs, self.best.violation)
            now = jnp.where(is_better[focus], now, self.discovery)
        return self.replace(discovery=now)


class Stream(enum.IntEnum):
    """The independent streams of one stage. Renumbering them changes every result."""

    ASK = 0
    TELL = 1
    OBJECTIVE = 2
    MIGRATION = 3
    WAIT = 4
    DUE = 5
    REFINERS = 6


def key_of(state: State, stream: Stream) -> Array:
    """Derived from where it is used, so no key is carried or reused."""
    generation_key = random.fold_in(random.to_key(state.key), state.generation_in_making + 1)
    return random.fold_in(generation_key, max(state.stage, 0) * 16 + stream)


def run_key_of(state: State) -> Array:
    return random.fold_in(random.to_key(state.key), 0)


class Statistics(NamedTuple):
    """In the user's signs, with one entry for each objective.

    Attributes:
        nfev: Evaluations so far.
        violation: Of the best individual so far; 0 without constraints.
        best: The best value so far, feasibility first.
        mean: Over the members whose evaluation did not fail.
        median: Likewise.
        values: The genes of each best individual, in the user's units.
    """

    nfev: Array
    violation: Array
    best: Array
    mean: Array
    median: Array
    values: Array


def statistics_of(state: State, signs: np.ndarray) -> Statistics:
    members, best, signs = state.population, state.best, signs.astype(float)
    valid = members.valid
    # Dividing by a power of 2 loses no bit, and keeps the sum from overflowing.
    scale = 2.0 ** members.size.bit_length()
    count, *sums = totals(valid, *(jnp.where(valid, c / scale, 0) for c in members.objectives.T))
    mean = jnp.where(count > 0, jnp.stack(sums) / count * scale, jnp.inf)
    middle = jnp.stack([median(column, valid) for column in members.objectives.T])
    violation = jnp.zeros(()) if best.violation is None else best.violation[0]
    return Statistics(
        state.nfev, violation, best.costs * signs, mean * signs, middle * signs, best.values
    )


class Archive(NamedTuple):
    """Every point that may belong to the front; `Result` drops those that were overtaken.

    The rows are in the order they were found; `found` goes on past the last one if they run out.
    """

    values: Array
    objectives: Array
    found: Array

    @classmethod
    def empty(cls, room: int, values: Array, objectives: Array) -> "Archive":
        genes = jnp.zeros((room, values.shape[1]), values.dtype)
        return cls(genes, jnp.zeros((room, objectives.shape[1])), jnp.int64(0))

    def extended(
        self, values: Array, offspring: Population, is_new: Array, members: Population | None
    ) -> "Archive":
        """With the new feasible points, unless a feasible member is at least as good throughout."""
        is_kept = is_new & offspring.feasible
        if members is not None:
            covers = jnp.all(members.objectives[None] <= offspring.objectives[:, None], axis=2)
            is_kept &= ~jnp.any(covers & members.feasible[None], axis=1)
        ends = self.found + running_sum(is_kept.astype(jnp.int64))
        places = jnp.where(is_kept, ends - 1, len(self.values))
        return Archive(
            scatter(self.values, places, values),
            scatter(self.objectives, places, offspring.objectives),
            ends[-1],
        )
