"""Keeping every point that may belong to the front. `Result` drops those that were overtaken."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxga._core.population import Population
from jaxga._kernels.arrays import running_sum, scatter


class Archive(NamedTuple):
    """Rows in the order they were found; `found` goes on past the last one if they run out."""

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
