"""Everything that a run carries from one generation to the next.

The field names are also the array names in saved files; see docs/long-runs.md before renaming.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxga._core.component import Component
from jaxga._core.population import Population, beats
from jaxga._kernels.arrays import read, select_rows

UNEVALUATED = -1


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
        return jnp.stack([row[j] for j, row in enumerate(self.objectives)])

    def merge(self, new: "Best") -> "Best":
        return select_rows(beats(new.costs, new.violation, self.costs, self.violation), new, self)


class Stall(NamedTuple):
    """Generations since the best last improved, and its costs and violation then."""

    generations: Array
    costs: Array
    violation: Array | None


class State(Component):
    """A run between two evaluations. Before the first, only `key` and the counts are set."""

    key: Array  # the run's 64 random bits
    generation: Array
    nfev: Array
    failures: Array  # evaluations that gave NaN or an infinitely bad value
    idle: Array  # generations since anything was evaluated
    next_migration: Array
    counts: dict[str, Array]
    population: Any = None
    memory: Any = None
    best: Any = None
    stall: Any = None
    stage: int = UNEVALUATED

    @property
    def generation_in_making(self) -> Array:
        return self.generation + (self.stage != UNEVALUATED)
