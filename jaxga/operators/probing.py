"""Finding the scale at which a starting point should be searched around."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._core.population import Population
from jaxga._kernels import random
from jaxga.problem.space import Space

_DECADES = 9


def probes_around(key: Array, starts: np.ndarray, genes: Array, space: Space) -> Array:
    """The first population, a third of it moved to distances of every size from the starts."""
    count = min(len(genes) // 3, len(genes) - len(starts))
    centres = jnp.asarray(starts)[np.arange(count) % len(starts)]
    radii = 10.0 ** -(_DECADES * np.linspace(0.2, 1, count) ** 2)
    steps = radii[:, None] * space.step_scale(centres) * random.normal(key, centres.shape)
    probes = jnp.where(space.discrete, centres, centres + steps)
    return jnp.concatenate([genes[: len(genes) - count], probes.astype(genes.dtype)])


def distances_from_best(members: Population, space: Space) -> Array:
    """For members in order, their largest step from the first, in units of `step_scale`."""
    best = members.genes[0]
    return (jnp.abs(members.genes[1:] - best) / space.step_scale(best)).max(axis=1)
