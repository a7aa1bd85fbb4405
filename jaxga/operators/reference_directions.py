"""NSGA-III's survival (Deb and Jain, 2014)."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import random
from jaxga.component import count
from jaxga.kernels import materialize, take
from jaxga.operators.pareto_survival import ParetoSurvival, last_front
from jaxga.ordering import invert, order
from jaxga.pareto.crowding import finite
from jaxga.pareto.directions import simplex_lattice
from jaxga.pareto.ranking import Fronts

_ROWS_AT_ONCE = 256


class ReferenceDirections(ParetoSurvival):
    """Each point joins the nearest of evenly spread directions; the emptiest are filled first.

    Within a direction, better fronts and then nearer points come first.
    """

    directions: int | None = count(None, "Most directions; by default as many as survivors.")

    def merit(self, key: Array, fronts: Fronts, survivors: int) -> Array:
        lattice = simplex_lattice(fronts.objectives.shape[1], self.directions or survivors)
        axes = (lattice / np.linalg.norm(lattice, axis=1, keepdims=True)).T
        points = materialize(_normalised(fronts, last_front(fronts, survivors)))

        def nearest(point: Array) -> tuple[Array, Array]:
            along = sum(value * axis for value, axis in zip(point, axes, strict=True))
            return jnp.argmax(along).astype(jnp.int32), jnp.sum(point**2) - jnp.max(along) ** 2

        niche, distance = materialize(lax.map(nearest, points, batch_size=_ROWS_AT_ONCE))
        within = fronts.rank + 1 - 1 / (1 + jnp.maximum(distance, 0))
        place = invert(order(*materialize((niche.astype(float), within))))
        sizes = jnp.zeros(len(lattice), jnp.int32).at[niche].add(1)
        turn = place - take(jnp.cumsum(sizes) - sizes, niche)
        return 1 / (1 + turn + random.uniform(key, turn.shape))


def _normalised(fronts: Fronts, last: Array) -> Array:
    """Moved to the ideal point, and scaled so that the extreme points span the unit simplex."""
    values = finite(fronts.objectives)
    values = jnp.minimum(values - values.min(axis=0, keepdims=True), 1e150)
    widest = jnp.max(jnp.where((fronts.rank == 0)[:, None], values, 0), axis=0)
    fallback = jnp.max(jnp.where((fronts.rank <= last)[:, None], values, 0), axis=0)
    scale = jnp.where(widest > 1e-6 * fallback, widest, jnp.where(fallback > 0, fallback, 1))
    values = jnp.minimum(values / scale[None], 1e6)
    # Values this near an axis count as on it, or a far outlier exactly on it would be the extreme.
    weights = jnp.where(jnp.eye(len(scale), dtype=bool), 1, 1e6)
    off_axis = jnp.where(values < 1e-3, 0, values)[None] * weights[:, None]
    extremes = take(values, off_axis.max(axis=2).argmin(axis=1))
    intercepts = 1 / jnp.linalg.solve(extremes, jnp.ones(len(scale)))
    is_sound = jnp.all(jnp.isfinite(intercepts) & (intercepts > 1e-6))
    return values / jnp.where(is_sound, jnp.minimum(intercepts, 1), 1)[None]
